//! The machine code of the daemon's own guest. To the daemon it is only data.
//!
//! Both routines read `rcx` words, the first at `rsi` and each `r8` bytes after the last. They report in
//! cycles at `rdi`, and end with a write to `rbx`.

use std::arch::global_asm;

pub const ROUTINE_BYTES: usize = 256;

global_asm!(
    r"
    .pushsection .rodata
    .macro ebb_read_clock
        lfence
        rdtsc
        lfence
        shl rdx, 32
        or rax, rdx
    .endm

    .globl {time_reads}
    .hidden {time_reads}
{time_reads}:
    ebb_read_clock
    lea r10, [rax + r9]     # the end of the pause
2:  ebb_read_clock
    cmp rax, r10
    jb 2b
    mov r10, rax
    mov rax, [rsi]
    ebb_read_clock
    sub rax, r10
    mov [rdi], rax
    add rdi, 8
    add rsi, r8
    dec rcx
    jnz {time_reads}
    mov [rbx], al
    .org {time_reads} + {bytes}

    .globl {count_delays}
    .hidden {count_delays}
{count_delays}:
    mov r11, -1             # the fastest pass
    ebb_read_clock
    add r9, rax             # the end of the run
2:  mov r10, rax
    mov r12, rsi
    mov r13, rcx
3:  mov rax, [r12]
    add r12, r8
    dec r13
    jnz 3b
    ebb_read_clock
    mov rdx, rax
    sub rdx, r10            # this pass
    cmp rdx, r11
    cmovb r11, rdx
    sub rdx, r11            # its delay
    lea r12, [r11 * 4]
    cmp rdx, r12
    jb 4f
    add [rdi + 8], rdx
4:  inc qword ptr [rdi]
    cmp rax, r9
    jb 2b
    mov [rbx], al
    .org {count_delays} + {bytes}

    .purgem ebb_read_clock
    .popsection
    ",
    time_reads = sym EBB_TIME_READS,
    count_delays = sym EBB_COUNT_DELAYS,
    bytes = const ROUTINE_BYTES,
);

// SAFETY: the assembly above defines each as that many bytes, which never change.
unsafe extern "C" {
    /// Spins for `r9` cycles before each read, and reports how long each took.
    pub safe static EBB_TIME_READS: [u8; ROUTINE_BYTES];

    /// Reads the words over and over for `r9` cycles. It keeps two sums in its report: the passes, and
    /// the delays of those that took at least five times as long as the fastest.
    pub safe static EBB_COUNT_DELAYS: [u8; ROUTINE_BYTES];
}
