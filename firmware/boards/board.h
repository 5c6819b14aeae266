/* What the control loop and the in-the-loop firmware need of a board. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

#define BOARD_REGISTER(address) (*(volatile uint32_t *)(address))

/* Starts the clocks, and the serial port at 115200 baud, 8N1. The start-up code calls it before main. */
void board_init(void);

/* Both block. */
uint8_t board_read(void);
void board_write(uint8_t byte);

/* Free-running counters that wrap at 2^32: of time, and of processor cycles. */
extern const uint32_t board_ticks_per_microsecond;
uint32_t board_ticks(void);
uint32_t board_cycles(void);

/* The bytes of stack that a call uses. */
uint32_t board_stack_used(void (*call)(void));

/* From the reset vector: sets up memory and runs main. */
void board_start(void);

#endif
