/* A bare core starts at the first byte of flash, with its stack set. Nothing copies or clears RAM. */
ENTRY(start)

SECTIONS {
  .text 0x08000000 : { KEEP(*(.init)) *(.text*) }
  .rodata : { *(.rodata* .srodata*) }
  .bss 0x20000000 (NOLOAD) : { *(.bss* .sbss* COMMON) }
  .data : { *(.data* .sdata*) }
  /DISCARD/ : { *(.ARM.exidx* .ARM.extab* .eh_frame*) }
}

ASSERT(SIZEOF(.data) == 0, "variables with initial values have no start-up code to set them")
