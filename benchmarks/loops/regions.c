/* The regional model of large_models.py. GROUPS and each compartment's number of stages come from the compiler. */
enum { S, E = 1, I = E + E_STAGES, H = I + I_STAGES, R = H + H_STAGES, D = R + R_STAGES, STATES = (D + 1) * GROUPS };

double population[GROUPS], seeds[GROUPS], contacts_by_source[GROUPS][GROUPS], admitted[GROUPS];

static void begin(double *y) {
    for (int g = 0; g < GROUPS; g++) y[g] = population[g] - seeds[g], y[E * GROUPS + g] = seeds[g];
}

/* Every stage of a chain but its first, which loses people here and gains them elsewhere. */
static inline void chain(const double *restrict y, double *restrict dy, int first, int stages, double rate) {
    for (int i = (first + 1) * GROUPS; i < (first + stages) * GROUPS; i++) dy[i] = rate * (y[i - GROUPS] - y[i]);
}

static void slope(double t, double beta, const double *restrict flat, double *restrict change) {
    const double(*y)[GROUPS] = (const void *)flat;
    double(*dy)[GROUPS] = (void *)change;
    const double onset = E_STAGES / 4.0, removal = I_STAGES / 5.0, discharge = H_STAGES / 10.0, waning = R_STAGES / 180.0;
    double prevalence[GROUPS] = {0}, force[GROUPS] = {0};
    for (int k = I; k < H; k++)
        for (int g = 0; g < GROUPS; g++) prevalence[g] += y[k][g];
    for (int g = 0; g < GROUPS; g++) prevalence[g] *= beta / population[g];
    for (int from = 0; from < GROUPS; from++)
        for (int g = 0; g < GROUPS; g++) force[g] += contacts_by_source[from][g] * prevalence[from];
    chain(flat, change, E, E_STAGES, onset);
    chain(flat, change, I, I_STAGES, removal);
    chain(flat, change, H, H_STAGES, discharge);
    chain(flat, change, R, R_STAGES, waning);
    for (int g = 0; g < GROUPS; g++) {
        double infected = force[g] * y[S][g], removed = removal * y[H - 1][g], discharged = discharge * y[R - 1][g];
        dy[S][g] = waning * y[D - 1][g] - infected;
        dy[E][g] = infected - onset * y[E][g];
        dy[I][g] = onset * y[I - 1][g] - removal * y[I][g];
        dy[H][g] = admitted[g] * removed - discharge * y[H][g];
        dy[R][g] = (1 - admitted[g]) * removed + 0.85 * discharged - waning * y[R][g];
        dy[D][g] = 0.15 * discharged;
    }
}

#include "rk4.h"
