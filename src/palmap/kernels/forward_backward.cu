// Forward-backward, with one thread for each pixel. forward_backward.py gives the recursions.
#define TINY 1e-300  // a probability up to this counts as impossible

// Moves (CLASSES,) probabilities a year on, through a (from CLASSES, to CLASSES) matrix.
__device__ void predict(const double* belief, const double* step, double* predicted) {
    for (int j = 0; j < CLASSES; ++j) {
        double sum = 0.0;
        for (int i = 0; i < CLASSES; ++i) sum += belief[i] * step[i * CLASSES + j];
        predicted[j] = sum;
    }
}

extern "C" __global__ void forward_backward(
    const float* log_evidence,  // (year, CLASSES, pixel)
    const double* initial,      // (CLASSES,) probabilities
    const double* transition,   // (year - 1, from CLASSES, to CLASSES) probabilities
    const double* weights,      // (pixel,), read only if transitions are counted
    float* marginals,           // (year, CLASSES, pixel), written
    double* log_likelihood,     // (pixel,), written
    double* transition_counts,  // (thread block, from CLASSES, to CLASSES), added to
    double* filtered,           // (year, CLASSES, pixel), scratch
    long long years, long long pixels, long long counts_transitions) {
    const long long pixel = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= pixels) return;
    const double minus_infinity = log(0.0);

    // The forward pass.
    double belief[CLASSES] = {};
    double predicted[CLASSES];
    double log_total = 0.0;
    for (int k = 0; k < CLASSES; ++k) predicted[k] = initial[k];
    for (long long year = 0; year < years; ++year) {
        if (year > 0) predict(belief, transition + (year - 1) * CLASSES * CLASSES, predicted);
        const long long first_class = year * CLASSES * pixels + pixel;
        // Scale by the best evidence among reachable classes, so that the total cannot vanish.
        double peak = minus_infinity;
        for (int k = 0; k < CLASSES; ++k) {
            if (predicted[k] > TINY) {
                peak = fmax(peak, (double)log_evidence[first_class + k * pixels]);
            }
        }
        double total = 0.0;
        for (int k = 0; k < CLASSES; ++k) {
            const double evidence = log_evidence[first_class + k * pixels];
            const bool possible = predicted[k] > TINY && evidence > minus_infinity;
            belief[k] = possible ? predicted[k] * exp(evidence - peak) : 0.0;
            total += belief[k];
        }
        log_total += peak + log(total);
        const double scale = total > 0.0 ? 1.0 / total : 0.0;
        for (int k = 0; k < CLASSES; ++k) {
            belief[k] *= scale;
            filtered[first_class + k * pixels] = belief[k];
        }
    }
    log_likelihood[pixel] = log_total;

    // The backward pass.
    double smoothed[CLASSES];
    for (int k = 0; k < CLASSES; ++k) smoothed[k] = belief[k];
    for (long long year = years - 1; year >= 0; --year) {
        const long long first_class = year * CLASSES * pixels + pixel;
        if (year < years - 1) {
            const double* step = transition + year * CLASSES * CLASSES;
            for (int k = 0; k < CLASSES; ++k) belief[k] = filtered[first_class + k * pixels];
            predict(belief, step, predicted);
            double* ratio = predicted;  // of the next year's smoothed to its predicted, in place
            for (int j = 0; j < CLASSES; ++j) {
                ratio[j] = predicted[j] > TINY ? smoothed[j] / predicted[j] : 0.0;
            }
            for (int i = 0; i < CLASSES; ++i) {
                double sum = 0.0;
                for (int j = 0; j < CLASSES; ++j) {
                    const double joint = belief[i] * step[i * CLASSES + j] * ratio[j];
                    sum += joint;
                    if (counts_transitions) {
                        const long long cell = ((long long)blockIdx.x * CLASSES + i) * CLASSES + j;
                        atomicAdd(transition_counts + cell, joint * weights[pixel]);
                    }
                }
                smoothed[i] = sum;
            }
        }
        for (int k = 0; k < CLASSES; ++k) marginals[first_class + k * pixels] = (float)smoothed[k];
    }
}
