/* The in-the-loop firmware of the bundled boards. */
#include "board.h"
#include "nncodegen_hil.h"

int main(void)
{
    static const nncodegen_hil_port port = {board_write, board_cycles, board_stack_used};

    nncodegen_hil_start(&port);
    for (;;) {
        nncodegen_hil_receive(board_read());
    }
}
