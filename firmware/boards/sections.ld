/* The layout that every board shares. The board's own script defines FLASH and RAM, and includes this. */
ENTRY(board_reset)

SECTIONS
{
    .text : {
        KEEP(*(.vectors))
        *(.text .text.*)
        *(.rodata .rodata.* .srodata .srodata.*)
        . = ALIGN(4);
    } > FLASH

    .data : ALIGN(4) {
        link_data_start = .;
        *(.data .data.* .sdata .sdata.*)
        . = ALIGN(4);
        link_data_end = .;
    } > RAM AT > FLASH
    link_data_image = LOADADDR(.data);

    .bss (NOLOAD) : ALIGN(4) {
        link_bss_start = .;
        *(.bss .bss.* .sbss .sbss.* COMMON)
        . = ALIGN(4);
        link_bss_end = .;
    } > RAM

    link_stack_top = ORIGIN(RAM) + LENGTH(RAM);

    /DISCARD/ : { *(.ARM.exidx .ARM.exidx.* .ARM.extab .ARM.extab.* .eh_frame .eh_frame_hdr) }
}

ASSERT(link_stack_top - link_bss_end >= 2048, "less than 2 KiB of RAM is left for the stack")
