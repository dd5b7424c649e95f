ENTRY(pvh_entry)

PHDRS {
    image PT_LOAD;
    note PT_NOTE;
}

SECTIONS {
    /* boot.s takes this address for granted. */
    . = 1M;
    .boot : { KEEP(*(.boot)) } :image
    .text : { *(.text .text.*) } :image
    .note.pvh : { KEEP(*(.note.pvh)) } :image :note
    .rodata : { *(.rodata .rodata.*) } :image
    .got : { *(.got .got.*) } :image

    /* Firmware leaves RAM dirty, so zeroed data is part of the file too. */
    .data : ALIGN(4K) { *(.data .data.* .bss .bss.*) } :image
    .stacks (NOLOAD) : { *(.stacks) } :image
    ASSERT(. <= 2M, "the image runs into the arena's page directories")

    /DISCARD/ : { *(.eh_frame* .gcc_except_table* .comment .note.gnu.*) }
}
