// Linear gap filling, a thread a series. Arrays are (time, series), so neighbours read together.
extern "C" __global__ void fill_gaps(const float* values, const float* days, const float* targets,
                                     float* filled, long long times, long long slots,
                                     long long count) {
    const long long p = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (p >= count) return;

    float before = nanf(""), since = 0.0f;
    long long slot = 0;
    for (long long t = 0; t < times; ++t) {
        const float after = values[t * count + p];
        if (after != after) continue;
        const float day = days[t];
        for (; slot < slots && targets[slot] < day; ++slot) {
            const float share = (targets[slot] - since) / (day - since);
            filled[slot * count + p] = before == before ? before + (after - before) * share : after;
        }
        before = after;
        since = day;
    }
    for (; slot < slots; ++slot) filled[slot * count + p] = before;
}
