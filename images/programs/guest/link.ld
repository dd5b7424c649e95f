ENTRY(pvh_entry)

PHDRS {
    image PT_LOAD;
    note PT_NOTE;
}

SECTIONS {
    /* The image's first word says where a host process may call it. */
    . = 1M - 4K;
    .host_entry : { QUAD(run_on_host) } :image

    /* boot.s takes this address for granted. */
    . = 1M;
    .boot : { KEEP(*(.boot)) } :image
    .text : { *(.text .text.*) } :image
    .note.pvh : { KEEP(*(.note.pvh)) } :image :note
    .rodata : { *(.rodata .rodata.*) } :image
    .got : { *(.got .got.*) } :image
    .data : ALIGN(4K) { *(.data .data.* .bss .bss.*) } :image
    .stacks (NOLOAD) : { *(.stacks) } :image
    ASSERT(. <= 4M, "the image runs into the heap")

    /DISCARD/ : { *(.eh_frame* .gcc_except_table* .comment .note.gnu.*) }
}
EXTERN(run_on_host)
