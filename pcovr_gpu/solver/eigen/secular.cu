// The secular equation on CUDA, one thread a root. It takes the steps of roots.py.
// Arrays are contiguous float64. The threads of a matrix read the same pole at the same time.
// Never compile with fast math, which may reorder (pole - origin) - offset.

__device__ long long thread_number() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

// The secular function at origin + offset, and its derivative.
__device__ double evaluate(const double* poles, const double* weights, long long size,
                           double origin, double offset, double* slope) {
    double value = 0;
    *slope = 0;
    for (long long j = 0; j < size; ++j) {
        const double inverse = 1 / ((poles[j] - origin) - offset), term = weights[j] * inverse;
        value += term;
        *slope += term * inverse;
    }
    return 1 + value;
}

__device__ double quadratic_root(double a, double b, double c, double sign) {
    const double root = sign * sqrt(fabs(a * a - 4 * b * c));
    return sign * a <= 0 ? (a - root) / (2 * c) : 2 * b / (a + root);
}

// All arrays are (batch, size), and count is batch * size. A root that is not found gets NaN.
extern "C" __global__ void roots(long long count, long long size, long long most_steps,
                                 double tolerance, const double* poles, const double* weights,
                                 double* origins, double* offsets) {
    const long long place = thread_number(), i = place % size;
    if (place >= count) return;
    poles += place - i;
    weights += place - i;
    const long long neighbour = i ? i - 1 : 1;
    const double sign = i ? 1 : -1;
    double origin = poles[i], weight = weights[i], gap = poles[neighbour] - origin, slope;
    origins[place] = origin;
    offsets[place] = nan("");
    if (!(fabs(gap) > 0)) return;

    // Root i lies between poles i and i - 1. The sign at the midpoint tells which is nearer.
    double total = 0;
    for (long long j = 0; i == 0 && j < size; ++j) total += weights[j];
    const double middle = (i ? gap : total + 0x1p-50 * origin) / 2;
    double value = evaluate(poles, weights, size, origin, middle, &slope);
    const double rest = value + weight / middle - weights[neighbour] / (gap - middle);
    double low = 0, high = i ? middle : 2 * total;
    if (i && value < 0) {
        origins[place] = origin = poles[neighbour];
        weight = weights[neighbour];
        low = middle - gap;
        high = 0;
        gap = -gap;
    }
    double offset =
        quadratic_root(rest * gap + weights[i] + weights[neighbour], weight * gap, rest, sign);
    if (!(low <= offset && offset <= high && offset != 0)) offset = (low + high) / 2;

    for (long long taken = 0; taken < most_steps; ++taken) {
        value = evaluate(poles, weights, size, origin, offset, &slope);
        (value < 0 ? low : high) = offset;
        const double a = -offset, b = gap - offset, c = value - b * slope + gap * weight / (a * a);
        const double step = quadratic_root((a + b) * value - a * b * slope, a * b * value, c, sign);
        if (fabs(step) <= tolerance * fabs(offset)) {
            offsets[place] = offset + step;
            return;
        }
        offset = low < offset + step && offset + step < high ? offset + step : (low + high) / 2;
    }
}

// The unit eigenvectors of k roots (batch, k), in the columns of found (batch, size, k).
extern "C" __global__ void vectors(long long count, long long size, long long k,
                                   const double* poles, const double* z, const double* origins,
                                   const double* offsets, double* found) {
    const long long place = thread_number(), first = place / k * size;
    if (place >= count) return;
    const double origin = origins[place], offset = offsets[place];
    found += first * k + place % k;
    double length = 0;
    for (long long j = 0; j < size; ++j) {
        const double entry = z[first + j] / ((poles[first + j] - origin) - offset);
        found[j * k] = entry;
        length += entry * entry;
    }
    const double scale = 1 / sqrt(length);
    for (long long j = 0; j < size; ++j) found[j * k] *= scale;
}
