/* QEMU's RISC-V "virt" machine: a 16550 UART and a machine timer at 10 MHz. */
#include "board.h"

#define UART_DATA (*(volatile uint8_t *)0x10000000u)
#define UART_FIFO_CONTROL (*(volatile uint8_t *)0x10000002u)
#define UART_LINE_CONTROL (*(volatile uint8_t *)0x10000003u)
#define UART_LINE_STATUS (*(volatile uint8_t *)0x10000005u)
#define FIFO_OF_14 0xC1u
#define EIGHT_BITS 0x03u
#define RX_READY 0x01u
#define TX_EMPTY 0x20u

#define MTIME BOARD_REGISTER(0x0200BFF8u)

const uint32_t board_ticks_per_microsecond = 10u;

void board_init(void)
{
    UART_LINE_CONTROL = EIGHT_BITS;
    UART_FIFO_CONTROL = FIFO_OF_14;
    (void)UART_DATA; /* If a byte came before that, QEMU delivers no more until this register is read. */
}

uint8_t board_read(void)
{
    while ((UART_LINE_STATUS & RX_READY) == 0u) {
    }
    return UART_DATA;
}

void board_write(uint8_t byte)
{
    while ((UART_LINE_STATUS & TX_EMPTY) == 0u) {
    }
    UART_DATA = byte;
}

uint32_t board_ticks(void)
{
    return MTIME;
}
