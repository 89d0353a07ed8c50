/* The cost and gradient of the diffusion problem by hand, on one core: the limit to aim at.
 *
 * Fields carry one ring of ghost cells, which copy the border so that nothing crosses it. Each
 * step is one fused pass that the compiler vectorises. The caller owns all memory.
 */
#include <string.h>

typedef struct {
    double Lambda, mu, d, beta, c, f, k, p, q, delta1, delta2, r1, r2, rho1, rho2, eta1, eta2;
    double alpha, h;
} Rates;

#define LAPLACIAN(X) (X[at - 1] + X[at + 1] + X[at - side] + X[at + side] - 4 * X[at])
#define FIELDS(type, S, E, I, R, from) \
    type *restrict S = (from), *restrict E = S + size, *restrict I = E + size, *restrict R = I + size

static void fill_ghosts(double *fields, long n) {
    long side = n + 2;
    for (double *X = fields; X < fields + 4 * side * side; X += side * side) {
        memcpy(X, X + side, side * sizeof(double));
        memcpy(X + (n + 1) * side, X + n * side, side * sizeof(double));
        for (long row = 1; row <= n; row++) {
            X[row * side] = X[row * side + 1];
            X[row * side + n + 1] = X[row * side + n];
        }
    }
}

/* states: (steps + 1, 4, n + 2, n + 2), with the first filled in. costates: (2, 4, n + 2, n + 2). */
double gradient(const Rates *rates, long n, long steps, const double *restrict u1,
                const double *restrict u2, double *states, double *costates, double *restrict g1,
                double *restrict g2) {
    const Rates r = *rates;
    const long side = n + 2, size = side * side;
    double cost = 0;

    for (long step = 0; step < steps; step++) {
        double *now = states + 4 * size * step;
        fill_ghosts(now, n);
        FIELDS(const double, S, E, I, R, now);
        FIELDS(double, S1, E1, I1, R1, now + 4 * size);
        for (long row = 0; row < n; row++) {
#pragma omp simd reduction(+ : cost)
            for (long column = 0; column < n; column++) {
                long at = (row + 1) * side + column + 1, level = (step * n + row) * n + column;
                double a = u1[level], b = u2[level], s = S[at], e = E[at], i = I[at], z = R[at];
                double force = r.beta * r.c * i / (s + e + i + z);
                double progress = (r.k + r.delta1 * force) * e, prevent = r.r1 * a * e;
                double cure = (r.p + r.r2 * b) * i, reinfect = r.delta2 * force * z;
                S1[at] = s + r.h * (r.alpha * LAPLACIAN(S) + r.Lambda - (force + r.mu) * s);
                E1[at] = e + r.h * (r.alpha * LAPLACIAN(E) + r.f * force * s + reinfect - progress
                                    - prevent - r.mu * e);
                I1[at] = i + r.h * (r.alpha * LAPLACIAN(I) + (1 - r.f) * force * s + progress
                                    + r.q * z - cure - (r.mu + r.d) * i);
                R1[at] = z + r.h * (r.alpha * LAPLACIAN(R) + prevent + cure - reinfect
                                    - (r.q + r.mu) * z);
                cost += r.rho1 * e + r.rho2 * i + 0.5 * (r.eta1 * a * a + r.eta2 * b * b);
            }
        }
    }

    memset(costates, 0, 8 * size * sizeof(double));
    for (long step = steps - 1; step >= 0; step--) {
        double *later = costates + 4 * size * (step % 2);
        fill_ghosts(later, n);
        FIELDS(const double, S, E, I, R, states + 4 * size * step);
        FIELDS(const double, PS, PE, PI, PR, later);
        FIELDS(double, QS, QE, QI, QR, costates + 4 * size * (1 - step % 2));
        for (long row = 0; row < n; row++) {
#pragma omp simd
            for (long column = 0; column < n; column++) {
                long at = (row + 1) * side + column + 1, level = (step * n + row) * n + column;
                double a = u1[level], b = u2[level], s = S[at], e = E[at], i = I[at], z = R[at];
                double ps = PS[at], pe = PE[at], pi = PI[at], pr = PR[at];
                double share = 1 / (s + e + i + z), theta = r.beta * r.c * share, force = theta * i;
                double infect = r.f * pe + (1 - r.f) * pi - ps;
                double progress = r.delta1 * (pi - pe), reinfect = r.delta2 * (pe - pr);
                double gain = s * infect + e * progress + z * reinfect, dilute = force * share * gain;
                QS[at] = ps + r.h * (r.alpha * LAPLACIAN(PS) + force * infect - dilute - r.mu * ps);
                QE[at] = pe + r.h * (r.alpha * LAPLACIAN(PE) + r.rho1 + force * progress
                                     + r.k * (pi - pe) + r.r1 * a * (pr - pe) - dilute - r.mu * pe);
                QI[at] = pi + r.h * (r.alpha * LAPLACIAN(PI) + r.rho2 + theta * gain
                                     + (r.p + r.r2 * b) * (pr - pi) - dilute - (r.mu + r.d) * pi);
                QR[at] = pr + r.h * (r.alpha * LAPLACIAN(PR) + force * reinfect + r.q * (pi - pr)
                                     - dilute - r.mu * pr);
                g1[level] = r.h * (r.eta1 * a + r.r1 * e * (pr - pe));
                g2[level] = r.h * (r.eta2 * b + r.r2 * i * (pr - pi));
            }
        }
    }
    return r.h * cost;
}
