/* Arm MPS2 with the AN386 image: a Cortex-M4F at 25 MHz. */
#include "board.h"

#define UART_DATA BOARD_REGISTER(0x40004000u)
#define UART_STATE BOARD_REGISTER(0x40004004u)
#define UART_CONTROL BOARD_REGISTER(0x40004008u)
#define UART_DIVIDER BOARD_REGISTER(0x40004010u)
#define TX_FULL 1u
#define RX_FULL 2u
#define TX_AND_RX 3u

#define TIMER_CONTROL BOARD_REGISTER(0x40000000u)
#define TIMER_VALUE BOARD_REGISTER(0x40000004u)
#define TIMER_RELOAD BOARD_REGISTER(0x40000008u)

const uint32_t board_ticks_per_microsecond = 25u;

void board_init(void)
{
    UART_DIVIDER = 25000000u / 115200u;
    UART_CONTROL = TX_AND_RX;
    (void)UART_DATA; /* QEMU's model delivers no byte until this register has been read. */

    TIMER_RELOAD = 0xFFFFFFFFu;
    TIMER_VALUE = 0xFFFFFFFFu;
    TIMER_CONTROL = 1u;
}

uint8_t board_read(void)
{
    while ((UART_STATE & RX_FULL) == 0u) {
    }
    return (uint8_t)UART_DATA;
}

void board_write(uint8_t byte)
{
    while ((UART_STATE & TX_FULL) != 0u) {
    }
    UART_DATA = byte;
}

uint32_t board_cycles(void)
{
    return ~TIMER_VALUE; /* It counts down, at the processor's clock. */
}

uint32_t board_ticks(void)
{
    return board_cycles();
}
