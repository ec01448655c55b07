// What all assembly shares. For the assembler only.
// clang-format off
#if defined(__ELF__) && defined(__linux__)
  .section .note.GNU-stack, "", %progbits
#endif

#if defined(WP_THUMB1) || defined(WP_THUMB2)
  .syntax unified

// What the file needs. It must not claim as much of the linker, which would take it for the core's.
.macro needs architecture
  .thumb
#ifdef WP_ANY_THUMB
  .arch \architecture
  .object_arch armv4t
  .eabi_attribute 9, 1            // of Thumb, it uses only the first version
#endif
.endm

.macro symbol name
  .section .text.\name, "ax", %progbits
  .global \name
  .type \name, %function
  .balign 4
\name:
.endm
#endif
