// Lets g++ compile a .cu file and run its kernels on the host, with blocks spread over threads.
#include <math.h>

#include <atomic>
#include <cstring>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__

struct Index { unsigned x; };
static thread_local Index threadIdx, blockIdx, blockDim;

inline int atomicMin(int* address, int value) {
    std::atomic_ref<int> cell(*address);
    int old = cell.load();
    while (old > value && !cell.compare_exchange_weak(old, value)) {}
    return old;
}

inline double atomicAdd(double* address, double value) {
    return std::atomic_ref<double>(*address).fetch_add(value);
}

// A parameter's kind as the launcher must send it: 'p' for a pointer, 'i' for a 64-bit integer.
template <class T> constexpr char kind() {
    return std::is_pointer_v<T> ? 'p' : std::is_same_v<T, long long> ? 'i' : '?';
}

template <class T> T unpack(const unsigned long long* word) {
    T value;
    std::memcpy(&value, word, sizeof(T));
    return value;
}

// Returns 1, and runs nothing, if the arguments do not fit the kernel's signature.
template <class... Args>
int run(void (*kernel)(Args...), unsigned blocks, unsigned threads, const char* kinds,
        const unsigned long long* words) {
    if (std::string{kind<Args>()...} != kinds) return 1;
    constexpr unsigned WORKERS = 8;
    auto work = [&]<size_t... I>(unsigned worker, std::index_sequence<I...>) {
        blockDim.x = threads;
        // CUDA promises no order, so every other worker goes backwards.
        for (unsigned b = worker; b < blocks; b += WORKERS) {
            blockIdx.x = b;
            for (unsigned t = 0; t < threads; ++t) {
                threadIdx.x = worker % 2 ? threads - 1 - t : t;
                kernel(unpack<Args>(words + I)...);
            }
        }
    };
    std::vector<std::thread> workers;
    for (unsigned w = 0; w < WORKERS; ++w) {
        workers.emplace_back([&, w] { work(w, std::index_sequence_for<Args...>{}); });
    }
    for (auto& worker : workers) worker.join();
    return 0;
}

#define EXPORT(kernel)                                                                    \
    extern "C" int run_##kernel(unsigned blocks, unsigned threads, const char* kinds,     \
                                const unsigned long long* words) {                        \
        return run(kernel, blocks, threads, kinds, words);                                \
    }
