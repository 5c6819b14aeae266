/* Exits with 0 if this build of the controller gives the certified bits. */
#include "../spring.h"

int main(void)
{
    return spring_self_test();
}
