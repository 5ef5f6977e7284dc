// Viterbi decoding, with one thread for each pixel. Among equal scores the lowest class wins.
extern "C" __global__ void viterbi(
    const float* log_evidence,    // (year, CLASSES, pixel)
    const float* initial,         // (CLASSES,) log-probabilities
    const float* transition,      // (year - 1, from CLASSES, to CLASSES) log-probabilities
    unsigned char* backpointers,  // (year, CLASSES, pixel), scratch
    unsigned char* path,          // (year, pixel), written
    long long years, long long pixels) {
    const long long pixel = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= pixels) return;

    // Forward: the score of the best path into each class, and the class that it came from.
    float scores[CLASSES];
    float next_scores[CLASSES];
    for (int k = 0; k < CLASSES; ++k) scores[k] = initial[k] + log_evidence[k * pixels + pixel];
    for (long long year = 1; year < years; ++year) {
        const float* step = transition + (year - 1) * CLASSES * CLASSES;
        for (int k = 0; k < CLASSES; ++k) {
            float best_score = scores[0] + step[k];
            int best_origin = 0;
            for (int i = 1; i < CLASSES; ++i) {
                const float candidate = scores[i] + step[i * CLASSES + k];
                if (candidate > best_score) {
                    best_score = candidate;
                    best_origin = i;
                }
            }
            const long long index = (year * CLASSES + k) * pixels + pixel;
            next_scores[k] = best_score + log_evidence[index];
            backpointers[index] = (unsigned char)best_origin;
        }
        for (int k = 0; k < CLASSES; ++k) scores[k] = next_scores[k];
    }

    // Backward: from the best class of the last year, along the backpointers.
    float best_score = scores[0];
    int state = 0;
    for (int k = 1; k < CLASSES; ++k) {
        if (scores[k] > best_score) {
            best_score = scores[k];
            state = k;
        }
    }
    for (long long year = years - 1; year >= 0; --year) {
        path[year * pixels + pixel] = (unsigned char)state;
        if (year > 0) state = backpointers[(year * CLASSES + state) * pixels + pixel];
    }
}
