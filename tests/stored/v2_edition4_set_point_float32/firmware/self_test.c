/* Exits with 0 if this build of the controller gives the certified bits. */
#include "../boost_converter.h"

int main(void)
{
    return boost_converter_self_test();
}
