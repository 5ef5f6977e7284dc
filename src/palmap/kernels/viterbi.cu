// Viterbi decoding, a thread a pixel. Evidence and came_from are (year, CLASSES, pixel).
extern "C" __global__ void viterbi(const float* evidence, const float* initial,
                                   const float* transition, unsigned char* came_from,
                                   unsigned char* path, long long years, long long count) {
    const long long p = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (p >= count) return;

    float score[CLASSES], following[CLASSES];
    for (int k = 0; k < CLASSES; ++k) score[k] = initial[k] + evidence[k * count + p];

    for (long long year = 1; year < years; ++year) {
        const float* step = transition + (year - 1) * CLASSES * CLASSES;
        for (int k = 0; k < CLASSES; ++k) {
            float best = score[0] + step[k];
            int origin = 0;
            for (int i = 1; i < CLASSES; ++i) {
                const float candidate = score[i] + step[i * CLASSES + k];
                if (candidate > best) {
                    best = candidate;
                    origin = i;
                }
            }
            const long long at = (year * CLASSES + k) * count + p;
            following[k] = best + evidence[at];
            came_from[at] = (unsigned char)origin;
        }
        for (int k = 0; k < CLASSES; ++k) score[k] = following[k];
    }

    float best = score[0];
    int state = 0;
    for (int k = 1; k < CLASSES; ++k) {
        if (score[k] > best) {
            best = score[k];
            state = k;
        }
    }
    for (long long year = years - 1; year >= 0; --year) {
        path[year * count + p] = (unsigned char)state;
        if (year > 0) state = came_from[(year * CLASSES + state) * count + p];
    }
}
