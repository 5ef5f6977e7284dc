// Linear gap filling, as numpy.interp does it, with one thread for each series: one band of one
// pixel. Series are the last axis, so that neighbouring threads read neighbouring memory.
extern "C" __global__ void fill_gaps(
    const float* values,     // (time, series), with NaN in the gaps
    const float* days,       // (time,), strictly ascending
    const float* slot_days,  // (slot,), ascending: the days to interpolate at
    float* filled,           // (slot, series), written; NaN for a series without any value
    long long times, long long slots, long long series_count) {
    const long long series = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (series >= series_count) return;

    // Each observation fills the slots between the one before it and itself.
    float before = nanf("");
    float day_before = 0.0f;
    long long slot = 0;
    for (long long time = 0; time < times; ++time) {
        const float after = values[time * series_count + series];
        if (after != after) continue;  // NaN
        const float day_after = days[time];
        for (; slot < slots && slot_days[slot] < day_after; ++slot) {
            const float fraction = (slot_days[slot] - day_before) / (day_after - day_before);
            const bool has_before = before == before;
            filled[slot * series_count + series] =
                has_before ? before + (after - before) * fraction : after;
        }
        before = after;
        day_before = day_after;
    }
    for (; slot < slots; ++slot) filled[slot * series_count + series] = before;
}
