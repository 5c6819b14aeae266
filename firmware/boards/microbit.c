/* BBC micro:bit v1: an nRF51822, which is a Cortex-M0 at 16 MHz. */
#include "board.h"

#define CLOCK_START_CRYSTAL BOARD_REGISTER(0x40000000u)
#define GPIO_OUTSET BOARD_REGISTER(0x50000508u)
#define GPIO_DIRSET BOARD_REGISTER(0x50000518u)
#define GPIO_PIN_CNF(pin) BOARD_REGISTER(0x50000700u + (4u * (pin)))
#define TX_PIN 24u
#define RX_PIN 25u

#define UART_STARTRX BOARD_REGISTER(0x40002000u)
#define UART_STARTTX BOARD_REGISTER(0x40002008u)
#define UART_RXDRDY BOARD_REGISTER(0x40002108u)
#define UART_TXDRDY BOARD_REGISTER(0x4000211Cu)
#define UART_ENABLE BOARD_REGISTER(0x40002500u)
#define UART_PSELTXD BOARD_REGISTER(0x4000250Cu)
#define UART_PSELRXD BOARD_REGISTER(0x40002514u)
#define UART_RXD BOARD_REGISTER(0x40002518u)
#define UART_TXD BOARD_REGISTER(0x4000251Cu)
#define UART_BAUDRATE BOARD_REGISTER(0x40002524u)
#define BAUD_115200 0x01D7E000u

#define TIMER_START BOARD_REGISTER(0x40008000u)
#define TIMER_CAPTURE BOARD_REGISTER(0x40008040u)
#define TIMER_BITMODE BOARD_REGISTER(0x40008508u)
#define TIMER_PRESCALER BOARD_REGISTER(0x40008510u)
#define TIMER_CC BOARD_REGISTER(0x40008540u)
#define TIMER_32_BITS 3u

#define SYSTICK_CONTROL BOARD_REGISTER(0xE000E010u)
#define SYSTICK_RELOAD BOARD_REGISTER(0xE000E014u)

const uint32_t board_ticks_per_microsecond = 16u;

void board_init(void)
{
    CLOCK_START_CRYSTAL = 1u;
    GPIO_OUTSET = 1u << TX_PIN;
    GPIO_DIRSET = 1u << TX_PIN;
    GPIO_PIN_CNF(RX_PIN) = 0u;
    UART_ENABLE = 4u;
    UART_PSELTXD = TX_PIN;
    UART_PSELRXD = RX_PIN;
    UART_BAUDRATE = BAUD_115200;
    UART_STARTTX = 1u;
    UART_STARTRX = 1u;

    TIMER_BITMODE = TIMER_32_BITS;
    TIMER_PRESCALER = 0u;
    TIMER_START = 1u;

    /* The chip has no SysTick, but QEMU's model delivers no byte until one runs. */
    SYSTICK_RELOAD = 0xFFFFFu;
    SYSTICK_CONTROL = 5u;
}

uint8_t board_read(void)
{
    while (UART_RXDRDY == 0u) {
    }
    UART_RXDRDY = 0u;
    return (uint8_t)UART_RXD;
}

void board_write(uint8_t byte)
{
    UART_TXDRDY = 0u;
    UART_TXD = byte;
    while (UART_TXDRDY == 0u) {
    }
}

uint32_t board_cycles(void)
{
    TIMER_CAPTURE = 1u;
    return TIMER_CC;
}

uint32_t board_ticks(void)
{
    return board_cycles();
}
