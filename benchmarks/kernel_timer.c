/* Times a controller inside C. */
#include <stddef.h>
#include <time.h>

typedef void (*entry_point)(const void *x, void *u);

/* The mean time of one call in nanoseconds, over `count` states of `size` bytes each. */
double nanoseconds(entry_point entry, const char *states, size_t size, size_t count)
{
    double inputs[64];
    struct timespec start, end;

    clock_gettime(CLOCK_MONOTONIC, &start);
    for (size_t i = 0; i < count; i++) {
        entry(states + i * size, inputs);
    }
    clock_gettime(CLOCK_MONOTONIC, &end);
    return (1e9 * (double)(end.tv_sec - start.tv_sec) + (double)(end.tv_nsec - start.tv_nsec)) / (double)count;
}
