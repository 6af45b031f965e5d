/* The C parser without Python, for sanitizers and other processors.
 *
 *   harness KEY INDEX DATA digest          prints every packet's digest
 *   harness KEY INDEX DATA SEED ROUNDS     fuzzes: damages those frames and parses them
 */
#include <stdio.h>

#include "nh.h"
#include "parser.h"

static uint64_t state;
static uint32_t chance(uint32_t below) { return fold(state += 0x9e3779b97f4a7c15, 0xd1342543de82ef95) % below; }

static void *slurp(const char *name, size_t *size) {
    FILE *file = fopen(name, "rb");
    fseek(file, 0, SEEK_END);
    void *bytes = malloc(*size = ftell(file));
    rewind(file);
    if (fread(bytes, 1, *size, file) != *size) abort();
    fclose(file);
    return bytes;
}

static void digest_batch(Parser *p, const uint8_t *key, const uint8_t *end, bool print) {
    static uint8_t fast[16 * (BATCH + SPARE)], portable[sizeof fast];
    const char *name;
    fastest_digest(&name)(p, 0, p->count, key, end, fast);
    digest_portable(p, 0, p->count, key, end, portable);
    if (p->count > BATCH + SPARE || memcmp(fast, portable, 16 * p->count)) abort();
    if (print) fwrite(fast, 16, p->count, stdout);
}

static void run(Parser *p, const uint8_t *key, const uint8_t *data, size_t size, const Frame *frames,
                size_t count, bool print) {
    ptrdiff_t next = 0;
    do {
        if ((next = parse_batch(p, data, size, frames, count, next)) < 0) abort();
        digest_batch(p, key, data + size, print);
    } while (is_unfinished(p) || (size_t)next < count);
}

/* Each frame has a buffer of exactly its size, so that any read past it is caught. */
static void fuzz(Parser *p, const uint8_t *key, const uint8_t *data, Frame frame, int64_t time) {
    static const uint8_t telling[] = {0, 1, 4, 6, 17, 0x20, 43, 44, 0x45, 47, 58, 60, 0x60, 0x81, 0xff};
    uint32_t held = frame.captured, size = chance(4) ? held : chance(chance(50) ? held + 80 : 70000);
    uint8_t *bytes = calloc(size ? size : 1, 1);
    memcpy(bytes, data + frame.offset, least(size, held));
    for (uint32_t n = size ? chance(5) : 0; n--;)
        bytes[chance(least(size, chance(2) ? 64 : 200))] = chance(2) ? telling[chance(sizeof telling)] : chance(256);
    frame = (Frame){0, time, size, chance(4) ? size : chance(chance(500) ? 3000 : ~0u), frame.link,
                    chance(9) ? 0 : chance(300), chance(3), 0, 0};
    run(p, key, bytes, size, &frame, 1, false);
    free(bytes);
}

static Step steps[] = {{.field = FIELD_DPORT, .high = 6, .yes = 2, .no = 1}, {.field = FIELD_SRC, .yes = 2, .no = 3}};

int main(int argc, char **argv) {
    size_t key_size, index_size, size;
    uint8_t *key = slurp(argv[1], &key_size), *data = slurp(argv[3], &size);
    Frame *frames = slurp(argv[2], &index_size);
    size_t count = index_size / sizeof(Frame);
    Parser *p = calloc(1, sizeof *p);
    p->rules = (Rules){.tcp_payload = 1, .tunnels = 1, .all_kinds = 1};
    settle_rules(&p->rules);
    if (argc == 5) {
        run(p, key, data, size, frames, count, true);
    } else {
        state = strtoull(argv[4], NULL, 10);
        for (long round = 0, rounds = atol(argv[5]), at = 0; round < rounds; round++) {
            if (round % 1000 == 0) {
                p->rules = (Rules){.snap = chance(3) ? 0 : chance(200), .mss = chance(2) * chance(400),
                                   .control_port = 7946, .nat = chance(2), .tunnels = chance(2),
                                   .keep_local = chance(2), .tcp_payload = !!chance(5), .check_header = !chance(5),
                                   .marker_prefix = "pqm", .marker_prefix_length = 3, .headers_only = !chance(3),
                                   .all_kinds = !!chance(4), .min_ttl = chance(2), .ignore = steps, .ignore_count = chance(2) * COUNT(steps)};
                settle_rules(&p->rules);
                if (!chance(4)) p->rules.uncut_udp = 0;
            }
            at = chance(20) ? (at + 1) % count : chance(count);
            fuzz(p, key, data, frames[at], round * 20000);
        }
    }
    expire_batch(p, 0, true);
    digest_batch(p, key, NULL, argc == 5);
    release_parser(p);
    free(p), free(key), free(data), free(frames);
}
