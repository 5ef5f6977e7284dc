// Forward-backward, a thread a pixel; forward_backward.py gives the recursions.
// Evidence, marginals and filtered are (year, CLASSES, pixel); counts is (block, CLASSES, CLASSES).
#define TINY 1e-300

__device__ void predict(const double* belief, const double* step, double* predicted) {
    for (int j = 0; j < CLASSES; ++j) {
        double sum = 0.0;
        for (int i = 0; i < CLASSES; ++i) sum += belief[i] * step[i * CLASSES + j];
        predicted[j] = sum;
    }
}

extern "C" __global__ void forward_backward(const float* evidence, const double* initial,
                                            const double* transition, const double* weight,
                                            float* marginals, double* log_likelihood,
                                            double* counts, double* filtered, long long years,
                                            long long count, long long counting) {
    const long long p = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (p >= count) return;
    const double never = log(0.0);

    double belief[CLASSES] = {}, work[CLASSES], likelihood = 0.0;
    for (int k = 0; k < CLASSES; ++k) work[k] = initial[k];
    for (long long year = 0; year < years; ++year) {
        if (year > 0) predict(belief, transition + (year - 1) * CLASSES * CLASSES, work);
        const long long at = year * CLASSES * count + p;
        double peak = never, total = 0.0;
        for (int k = 0; k < CLASSES; ++k) {
            if (work[k] > TINY) peak = fmax(peak, (double)evidence[at + k * count]);
        }
        for (int k = 0; k < CLASSES; ++k) {
            const double seen = evidence[at + k * count];
            belief[k] = work[k] > TINY && seen > never ? work[k] * exp(seen - peak) : 0.0;
            total += belief[k];
        }
        likelihood += peak + log(total);
        const double scale = total > 0.0 ? 1.0 / total : 0.0;
        for (int k = 0; k < CLASSES; ++k) {
            belief[k] *= scale;
            filtered[at + k * count] = belief[k];
        }
    }
    log_likelihood[p] = likelihood;

    double smoothed[CLASSES];
    for (int k = 0; k < CLASSES; ++k) smoothed[k] = belief[k];
    for (long long year = years - 1; year >= 0; --year) {
        const long long at = year * CLASSES * count + p;
        if (year < years - 1) {
            const double* step = transition + year * CLASSES * CLASSES;
            for (int k = 0; k < CLASSES; ++k) belief[k] = filtered[at + k * count];
            predict(belief, step, work);
            for (int j = 0; j < CLASSES; ++j) work[j] = work[j] > TINY ? smoothed[j] / work[j] : 0.0;
            for (int i = 0; i < CLASSES; ++i) {
                double sum = 0.0;
                for (int j = 0; j < CLASSES; ++j) {
                    const double flow = belief[i] * step[i * CLASSES + j] * work[j];
                    sum += flow;
                    if (counting) {
                        const long long cell = ((long long)blockIdx.x * CLASSES + i) * CLASSES + j;
                        atomicAdd(counts + cell, flow * weight[p]);
                    }
                }
                smoothed[i] = sum;
            }
        }
        for (int k = 0; k < CLASSES; ++k) marginals[at + k * count] = (float)smoothed[k];
    }
}
