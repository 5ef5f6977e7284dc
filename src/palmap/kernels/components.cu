// Connected components by lock-free union-find, with one thread for each pixel.
// components.py explains the labels, and launches the three kernels in the order of this file.
//
//   mask    (y, x) bool
//   labels  (y, x) int32: 0 outside the mask, else one plus the flat index of the pixel's parent
//   pixels  y * x

// Volatile, because other threads lower these labels while this one follows them.
__device__ int find_root(const volatile int* labels, int label) {
    for (int parent = labels[label - 1]; parent != label; parent = labels[label - 1]) {
        label = parent;
    }
    return label;
}

// Joins the patches of two pixels, given by their flat indices, under the lower of their roots.
__device__ void unite(int* labels, long long first, long long second) {
    int first_root = (int)first + 1;
    int second_root = (int)second + 1;
    while (true) {
        first_root = find_root(labels, first_root);
        second_root = find_root(labels, second_root);
        if (first_root == second_root) return;
        const int high = first_root > second_root ? first_root : second_root;
        const int low = first_root > second_root ? second_root : first_root;
        const int earlier_parent = atomicMin(labels + high - 1, low);
        if (earlier_parent == high) return;
        // Another thread gave `high` a parent first, and that parent must join `low` too.
        first_root = earlier_parent;
        second_root = low;
    }
}

// Makes each pixel of the mask a patch by itself.
extern "C" __global__ void start_labels(const bool* mask, int* labels, long long pixels) {
    const long long pixel = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel < pixels) labels[pixel] = mask[pixel] ? (int)pixel + 1 : 0;
}

// Unites each pixel with its neighbours to the left and above. `diagonal` is 1 if corners connect.
extern "C" __global__ void join_labels(const bool* mask, int* labels, long long width,
                                       long long pixels, long long diagonal) {
    const long long pixel = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= pixels || !mask[pixel]) return;
    const long long col = pixel % width;
    const long long above = pixel - width;
    if (col > 0 && mask[pixel - 1]) unite(labels, pixel, pixel - 1);
    if (above < 0) return;
    if (mask[above]) {
        unite(labels, pixel, above);
    } else if (diagonal) {
        if (col > 0 && mask[above - 1]) unite(labels, pixel, above - 1);
        if (col + 1 < width && mask[above + 1]) unite(labels, pixel, above + 1);
    }
}

// Replaces each label by its root.
extern "C" __global__ void flatten_labels(int* labels, long long pixels) {
    const long long pixel = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel < pixels && labels[pixel]) labels[pixel] = find_root(labels, (int)pixel + 1);
}
