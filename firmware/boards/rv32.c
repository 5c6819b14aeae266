/* The reset code of an RV32 core in machine mode. A trap starts the firmware again. */
#include "board.h"

/* CSR instructions are given by encoding: assemblers disagree on whether rv32imac includes them. */
__asm__(".section .vectors, \"ax\"\n"
        ".balign 4\n"
        ".globl board_reset\n"
        "board_reset:\n"
        "    la sp, link_stack_top\n"
        "    la t0, board_reset\n"
        "    .insn i 0x73, 1, x0, t0, 0x305\n" /* csrw mtvec, t0 */
        "    tail board_start\n"
        ".text\n");

uint32_t board_cycles(void)
{
    uint32_t cycles;
    __asm__ volatile(".insn i 0x73, 2, %0, x0, -1280" : "=r"(cycles)); /* csrr mcycle (0xB00) */
    return cycles;
}
