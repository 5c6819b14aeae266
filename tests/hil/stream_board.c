/* The in-the-loop firmware as a program on the host, with its standard streams as the serial port. */
#include <stdio.h>

#include "nncodegen_hil.h"

static void write_byte(uint8_t byte)
{
    putchar(byte);
}

/* Each reading is later than the last by more, so that a step and an empty call differ. */
static uint32_t cycles(void)
{
    static const uint32_t advance[] = {5u, 1234u + 7u, 5u, 7u};
    static uint32_t count = 0xFFFFF000u, readings;
    return count += advance[readings++ % 4u];
}

int main(void)
{
    static const nncodegen_hil_port port = {write_byte, cycles, NULL};

    nncodegen_hil_start(&port);
    for (int byte; fflush(stdout), (byte = getchar()) != EOF;) {
        nncodegen_hil_receive((uint8_t)byte);
    }
    return 0;
}
