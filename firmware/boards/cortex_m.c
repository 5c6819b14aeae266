/* The vector table and reset handler of a Cortex-M. No interrupt is used. */
#include "board.h"

#define CPACR BOARD_REGISTER(0xE000ED88u)
#define AIRCR BOARD_REGISTER(0xE000ED0Cu)
#define FPU_FULL_ACCESS (0xFu << 20)
#define REQUEST_RESET 0x05FA0004u

extern uint32_t link_stack_top[];

void board_reset(void);

void board_reset(void)
{
#ifdef __ARM_FP
    CPACR |= FPU_FULL_ACCESS;
    __asm__ volatile("dsb\n\tisb" ::: "memory");
#endif
    board_start();
}

static void fault(void)
{
    AIRCR = REQUEST_RESET;
    for (;;) {
    }
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack_top;
    void (*reset)(void);
    void (*faults[5])(void);
} vectors = {link_stack_top, board_reset, {fault, fault, fault, fault, fault}};
