ENTRY(reset_handler)

SECTIONS {
  .text : {
    flash_start = .;
    KEEP(*(.vectors))
    *(.text .text.*)
  } > FLASH

  .rodata : {
    *(.rodata .rodata.*)
    . = ALIGN(4);
    init_start = .;
    KEEP(*(.preinit_array))
    KEEP(*(SORT(.init_array.*) .init_array))
    init_end = .;
  } > FLASH

  .ARM.exidx : {
    __exidx_start = .;
    *(.ARM.exidx*)
    __exidx_end = .;
  } > FLASH
  .ARM.extab : { *(.ARM.extab*) } > FLASH

  /* The stack comes first, so that an overflow leaves RAM and faults, and overwrites nothing.
     PlatformIO counts a section of this name as RAM in use. */
  .noinit (NOLOAD) : {
    stack_bottom = .;
    . = ALIGN(. + STACK_BYTES, 8);
    stack_top = .;
  } > RAM

  .data : ALIGN(4) {
    data_start = .;
    *(.data .data.*)
    . = ALIGN(4);
    data_end = .;
  } > RAM AT > FLASH
  data_load = LOADADDR(.data);
  flash_end = data_load + SIZEOF(.data);

  .bss (NOLOAD) : {
    *(.bss .bss.* COMMON)
    . = ALIGN(4);
    bss_end = .;
    end = .;  /* where newlib's heap would start */
  } > RAM AT > RAM
}
