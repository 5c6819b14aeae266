/* Exits with 0 if this build of the controller gives the certified bits. */
#include "../plant.h"

int main(void)
{
    return plant_self_test();
}
