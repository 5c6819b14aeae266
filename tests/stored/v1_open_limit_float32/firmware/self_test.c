/* Exits with 0 if this build of the controller gives the certified bits. */
#include "../slider.h"

int main(void)
{
    return slider_self_test();
}
