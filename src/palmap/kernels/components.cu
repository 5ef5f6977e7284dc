// Connected components by lock-free union-find, a thread a pixel. See components.py.

// Volatile, because other threads lower these labels while this one follows them.
__device__ int root(const volatile int* labels, int label) {
    for (int parent = labels[label - 1]; parent != label; parent = labels[label - 1]) label = parent;
    return label;
}

__device__ void unite(int* labels, long long first, long long second) {
    int a = (int)first + 1, b = (int)second + 1;
    while (true) {
        a = root(labels, a);
        b = root(labels, b);
        if (a == b) return;
        const int high = a > b ? a : b, low = a > b ? b : a;
        const int was = atomicMin(labels + high - 1, low);
        if (was == high) return;
        // Another thread gave `high` a parent first, and that parent must join `low` too.
        a = was;
        b = low;
    }
}

extern "C" __global__ void start_labels(const bool* mask, int* labels, long long count) {
    const long long p = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (p < count) labels[p] = mask[p] ? (int)p + 1 : 0;
}

extern "C" __global__ void join_labels(const bool* mask, int* labels, long long width,
                                       long long count, long long diagonal) {
    const long long p = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (p >= count || !mask[p]) return;
    const long long col = p % width, up = p - width;
    if (col > 0 && mask[p - 1]) unite(labels, p, p - 1);
    if (up < 0) return;
    if (mask[up]) {
        unite(labels, p, up);
    } else if (diagonal) {
        if (col > 0 && mask[up - 1]) unite(labels, p, up - 1);
        if (col + 1 < width && mask[up + 1]) unite(labels, p, up + 1);
    }
}

extern "C" __global__ void flatten_labels(int* labels, long long count) {
    const long long p = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (p < count && labels[p]) labels[p] = root(labels, (int)p + 1);
}
