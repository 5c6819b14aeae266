/* Start-up code that every board shares. sections.ld defines the addresses. */
#include "board.h"

#define PAINT 0xC5AC5AC5u
#define PAINTED_WORDS 2048u

extern const uint32_t link_data_image[];
extern uint32_t link_data_start[], link_data_end[], link_bss_start[], link_bss_end[];

int main(void);

void board_start(void)
{
    /* Volatile keeps these loops from becoming calls to a C library, which is not linked. */
    const uint32_t *source = link_data_image;
    for (volatile uint32_t *word = link_data_start; word != link_data_end; word++) {
        *word = *source++;
    }
    for (volatile uint32_t *word = link_bss_start; word != link_bss_end; word++) {
        *word = 0u;
    }
    board_init();
    (void)main();
    for (;;) {
    }
}

uint32_t board_stack_used(void (*call)(void))
{
    volatile uint32_t *top;
#ifdef __riscv
    __asm__ volatile("mv %0, sp" : "=r"(top));
#else
    __asm__ volatile("mov %0, sp" : "=r"(top));
#endif
    const uintptr_t free_words = ((uintptr_t)top - (uintptr_t)link_bss_end) / sizeof(uint32_t);
    volatile uint32_t *deepest = top - ((free_words < PAINTED_WORDS) ? free_words : PAINTED_WORDS);
    for (volatile uint32_t *word = deepest; word != top; word++) {
        *word = PAINT;
    }
    call();
    while ((deepest != top) && (*deepest == PAINT)) {
        deepest++;
    }
    return (uint32_t)((uintptr_t)top - (uintptr_t)deepest);
}
