/* Prints each operation of wide.h for each three numbers on standard input. */
#include <inttypes.h>
#include <stdio.h>

#include "wide.h"

static void show(Wide x) { printf("%" PRIx64 "%016" PRIx64 " ", wide_high(x), wide_low(x)); }

int main(void) {
    for (uint64_t a, b, c; scanf("%" SCNu64 "%" SCNu64 "%" SCNu64, &a, &b, &c) == 3; puts("")) {
        show(wide_sum(wide(a, b), wide(b, c)));
        show(wide_product(b, c));
        show(wide_times(wide(a, b), (int64_t)c));
        show(wide_quotient(wide(a, b), c));
    }
}
