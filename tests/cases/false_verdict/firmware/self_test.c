/* Exits with 0 if this build of the controller gives the certified bits. */
#include "../pressure.h"

int main(void)
{
    return pressure_self_test();
}
