// Solve the secular equation on CUDA, with one thread for each root.
// This takes the same steps as roots.py, which explains the method and its terms. In short, the
// eigenvalues of diag(poles) + zz' are the roots x of 1 + sum(weight / (pole - x)) with
// weight = z * z, and each is stored as an offset from its nearer pole, the origin.
// Arrays are contiguous float64. The threads of a matrix read the same pole at the same time.
// Never compile with fast math, which may reorder (pole - origin) - offset.

__device__ long long thread_number() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

// The secular function at origin + offset, and its derivative.
__device__ double secular_function(const double* poles, const double* weights, long long size,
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

// The root t = (a - sign sqrt(a^2 - 4bc)) / 2c of c t^2 - a t + b, without cancellation.
__device__ double quadratic_root(double a, double b, double c, double sign) {
    const double root = sign * sqrt(fabs(a * a - 4 * b * c));
    return sign * a <= 0 ? (a - root) / (2 * c) : 2 * b / (a + root);
}

// Write the origin and the offset of each root. The offset is NaN if the search fails.
// All arrays are (batch, size), and count is batch * size.
extern "C" __global__ void roots(long long count, long long size, long long max_steps,
                                 double tolerance, const double* poles, const double* weights,
                                 double* origins, double* offsets) {
    const long long thread = thread_number(), i = thread % size;
    if (thread >= count) return;
    poles += thread - i;
    weights += thread - i;
    const long long neighbour = i ? i - 1 : 1;
    const double sign = i ? 1 : -1;
    double origin = poles[i], weight = weights[i], gap = poles[neighbour] - origin, slope;
    origins[thread] = origin;
    offsets[thread] = nan("");
    if (!(fabs(gap) > 0)) return;

    // Root i lies between poles i and i - 1. The sign at the midpoint tells which is nearer.
    // Root 0 lies above pole 0, by at most the total weight. 0x1p-50 is 4 machine epsilons.
    double total = 0;
    for (long long j = 0; i == 0 && j < size; ++j) total += weights[j];
    const double middle = (i ? gap : total + 0x1p-50 * origin) / 2;
    double value = secular_function(poles, weights, size, origin, middle, &slope);
    const double rest = value + weight / middle - weights[neighbour] / (gap - middle);
    double low = 0, high = i ? middle : 2 * total;
    if (i && value < 0) {  // the upper pole is nearer, so it becomes the origin
        origins[thread] = origin = poles[neighbour];
        weight = weights[neighbour];
        low = middle - gap;
        high = 0;
        gap = -gap;
    }
    double offset =
        quadratic_root(rest * gap + weights[i] + weights[neighbour], weight * gap, rest, sign);
    if (!(low <= offset && offset <= high && offset != 0)) offset = (low + high) / 2;

    // Each step solves a model with two poles, or bisects if that would leave (low, high).
    for (long long n_steps = 0; n_steps < max_steps; ++n_steps) {
        value = secular_function(poles, weights, size, origin, offset, &slope);
        if (value < 0) {
            low = offset;
        } else {
            high = offset;
        }
        const double a = -offset, b = gap - offset, c = value - b * slope + gap * weight / (a * a);
        const double step = quadratic_root((a + b) * value - a * b * slope, a * b * value, c, sign);
        if (fabs(step) <= tolerance * fabs(offset)) {
            offsets[thread] = offset + step;
            return;
        }
        offset = low < offset + step && offset + step < high ? offset + step : (low + high) / 2;
    }
}

// Write the unit eigenvectors of the roots (batch, k) as the columns of an array (batch, size, k).
extern "C" __global__ void vectors(long long count, long long size, long long k,
                                   const double* poles, const double* z, const double* origins,
                                   const double* offsets, double* eigenvectors) {
    const long long thread = thread_number(), first = thread / k * size;
    if (thread >= count) return;
    const double origin = origins[thread], offset = offsets[thread];
    eigenvectors += first * k + thread % k;
    double squared_length = 0;
    for (long long j = 0; j < size; ++j) {
        const double entry = z[first + j] / ((poles[first + j] - origin) - offset);
        eigenvectors[j * k] = entry;
        squared_length += entry * entry;
    }
    const double scale = 1 / sqrt(squared_length);
    for (long long j = 0; j < size; ++j) eigenvectors[j * k] *= scale;
}
