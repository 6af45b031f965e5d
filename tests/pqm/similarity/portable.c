/* Prints a digest of each C function's raw results, to be compared between processors and builds. */
#define methods darts_methods
#define module darts_module
#include <pyconfig.h> /* of this machine, which may have a wider long than the target */
#undef SIZEOF_LONG
#define SIZEOF_LONG __SIZEOF_LONG__

#include "_darts.c"
#undef methods
#undef module
#define methods sampling_methods
#define module sampling_module
#include "_sampling.c"
#undef methods
#undef module
#include "_signs.c"

#define N 512

static void show(const char *name, const void *data, size_t size) {
    uint64_t digest = 0;
    for (size_t i = 0; i < size; i++) digest = draw(digest, ((const uint8_t *)data)[i]);
    printf("%s %016llx\n", name, (unsigned long long)digest);
}

int main(void) {
    static uint64_t ids[N], hashes[N];
    static double weights[N], times[N], rows[64 * 64];
    static Entry entries[N];
    static Contenders contenders;
    static float floats[64 * 64];
    static uint8_t sides[64 * 64];
    for (int i = 0; i < N; i++) {
        ids[i] = draw(1, i), weights[i] = 1 / unit(draw(2, i)), times[i] = INFINITY;
        entries[i] = (Entry){ids[i], weights[i]};
    }
    fill(&(Board){times, NULL, N, 0}, 3, ids, weights, N, checked_total(weights, N));
    show("darts", times, sizeof times);

    shortlist(&contenders, entries, 0, CHUNK, 4, INFINITY);
    score(&contenders);
    show("scores", contenders.log_a, sizeof contenders.log_a);
    for (int i = 0; i < N; i++) weighted_sample(entries, N, draw(5, i), &hashes[i]);
    show("samples", hashes, sizeof hashes);

    make_planes(6, rows, 64, 64, 64);
    show("planes", rows, sizeof rows);
    /* Planes projected on each other: the signs are those of rounding errors alone. */
    static float block[64 * 64];
    for (int i = 0; i < 64 * 64; i++) floats[i] = block[i % 64 * 64 + i / 64] = (float)rows[i];
    project(block, 64, 64, floats, 64, sides);
    show("signs", sides, sizeof sides);
}
