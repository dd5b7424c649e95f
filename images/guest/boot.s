# All of the guest that runs in ring 0: the way into long mode, and a gate that halts.
# Some nested hosts emulate ring 0, so every table is laid out by the assembler.

.set IMAGE, 0x100000
.set CODE32, 0x08
.set CODE64, 0x10
.set DATA, 0x18
.set USER_DATA, 0x20 + 3
.set USER_CODE, 0x28 + 3
.set FIRST_TSS, 0x30
.set TSS_BYTES, 1024
.set STACK_BYTES, 0x10000
.set GATE_STACK_BYTES, 256
.set HLT, 0xf4
.set PROTECTION_FAULT, 13
.set WAKE_PRIORITY, {wake_vector} / 16
.set TASK_PRIORITY, 0xfee00080
.set TABLE, 0x27                        # present, writable, user, accessed
.set LARGE_PAGE, 0xe7                   # the same, dirty and 2 MiB

.section .note.pvh, "a", @note
.balign 4
    .long 4, 8, 18                      # XEN_ELFNOTE_PHYS32_ENTRY
    .asciz "Xen"
    .quad pvh_entry

.section .boot, "awx"
image:

# Copied below 1 MiB, where the other vCPUs start.
.code16
.global trampoline, trampoline_end
trampoline:
    lgdtl %cs:gdt_pointer - trampoline
    mov $1, %eax
    mov %eax, %cr0
    ljmpl $CODE32, $protected_mode
gdt_pointer:
    .word gdt_end - gdt - 1
    .long gdt
trampoline_end:

.code32
.global pvh_entry
pvh_entry:                              # %ebx holds the start info's address
    lgdt gdt_pointer
protected_mode:
    mov $DATA, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    mov $0x620, %eax                    # PAE and SSE
    mov %eax, %cr4
    mov $page_map, %eax
    mov %eax, %cr3
    mov $0xc0000080, %ecx               # EFER
    mov $0x100, %eax                    # long mode
    xor %edx, %edx
    wrmsr
    mov $0x80010033, %eax               # paging, caches and the FPU
    mov %eax, %cr0
    ljmp $CODE64, $long_mode

.code64
long_mode:
    mov $1, %edi
    lock xadd %edi, next_cpu(%rip)
    cmp ${max_cpus}, %edi
    jae surplus_cpu

    lidt idt_pointer(%rip)
    imul $16, %edi, %eax
    add $FIRST_TSS, %eax
    ltr %ax

    # Ring 3 runs with interrupts on, because only then does KVM fault as it does for a real guest.
    # So mask the legacy PICs, and have the APIC keep a wake-up pending until the next halt.
    # Nothing writes CR8 for that: QEMU 7.2's emulation of SVM aborts if an interrupt is pending then.
    mov $TASK_PRIORITY, %eax
    movl $WAKE_PRIORITY << 4, (%rax)
    mov $0xff, %al
    out %al, $0x21
    out %al, $0xa1

    imul $STACK_BYTES, %edi, %eax
    lea stacks + STACK_BYTES(%rax), %esp
    lea -GATE_STACK_BYTES - 8(%rsp), %rax
    mov %ebx, %esi
    push $USER_DATA
    push %rax
    push $0x202                         # the interrupt flag
    push $USER_CODE
    push ${enter}
    iretq

surplus_cpu:
    hlt
    jmp surplus_cpu

# Ring 3 halts by faulting on `hlt`: hosts that emulate ring 0 cannot deliver a software interrupt.
protection_fault:
    mov 8(%rsp), %rax
    cmpb $HLT, (%rax)
    jne fatal
    add $8, %rsp                        # the error code
    incq (%rsp)
    mov $TASK_PRIORITY, %eax
    movl $0, (%rax)
    sti
halt:
    hlt
    cli
    movl $WAKE_PRIORITY << 4, (%rax)
    iretq

# QEMU 7.2's emulation of SVM lets an interrupt in between `sti` and `hlt`, which a real CPU never does.
# The wake-up would be lost, so the gate returns past the `hlt`.
wake_gate:
    cmpq $halt, (%rsp)
    jne 1f
    incq (%rsp)
1:  iretq

fatal:
    lidt no_idt_pointer(%rip)
    ud2

.balign 16
next_cpu:
    .long 0
idt_pointer:
    .word idt_end - idt - 1
    .quad idt
no_idt_pointer:
    .skip 10

.macro gate vector, handler
    .org idt + 16 * \vector
    .word \handler - image, CODE64, 0x8e00, IMAGE >> 16
    .quad 0
.endm

# Other exceptions have no gates: they end in a triple fault, which the VMM reports.
.balign 16
idt:
    gate PROTECTION_FAULT, protection_fault
    gate {wake_vector}, wake_gate
idt_end:

gdt:
    .quad 0
    .quad 0x00cf9b000000ffff            # CODE32
    .quad 0x00af9b000000ffff            # CODE64
    .quad 0x00cf93000000ffff            # DATA
    .quad 0x00cff3000000ffff            # USER_DATA
    .quad 0x00affb000000ffff            # USER_CODE
.set cpu, 0
.rept {max_cpus}
    .word TSS_BYTES - 1, task_states - image + cpu * TSS_BYTES
    .byte IMAGE >> 16, 0x89, 0, 0
    .quad 0
    .set cpu, cpu + 1
.endr
gdt_end:

# Each names its vCPU's gate stack, and ends in a bitmap that opens the low I/O ports to ring 3.
.balign TSS_BYTES
task_states:
.set cpu, 0
.rept {max_cpus}
    .long 0
    .quad stacks + (cpu + 1) * STACK_BYTES
    .skip 90
    .word 104
    .skip TSS_BYTES - 104
    .set cpu, cpu + 1
.endr

# The first 4 GiB are mapped one to one. Ring 3 maps the next 512 GiB slot itself.
.balign 4096
page_map:
    .quad low_pointers + TABLE, window_pointers + TABLE
.balign 4096
low_pointers:
.irp gib, 0, 1, 2, 3
    .quad low_directories + \gib * 4096 + TABLE
.endr
.balign 4096
low_directories:
.set frame, 0
.rept 2048
    .quad (frame << 21) + LARGE_PAGE
    .set frame, frame + 1
.endr
.global window_pointers
window_pointers:
    .skip 4096

.section .stacks, "aw", @nobits
.balign 4096
stacks:
    .skip {max_cpus} * STACK_BYTES

.text
