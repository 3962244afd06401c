/* Classical RK4 on STATES values, for a model that defines `slope` and `begin` before it includes this. */
#include <string.h>

/* The deaths by the last day, for each of `count` values of the model's one varied input. */
void run_all(const double *inputs, double *deaths, int count, int days, double dt) {
#pragma omp parallel for schedule(dynamic) if (count > 1)
    for (int point = 0; point < count; point++) {
        double y[STATES] = {0}, ahead[STATES], k[STATES], sum[STATES];
        double input = inputs[point];
        begin(y);
        for (int step = 0; step < (int)(days / dt + 0.5); step++) {
            double t = step * dt;
            slope(t, input, y, k);
            for (int i = 0; i < STATES; i++) sum[i] = k[i], ahead[i] = y[i] + dt / 2 * k[i];
            slope(t, input, ahead, k);
            for (int i = 0; i < STATES; i++) sum[i] += 2 * k[i], ahead[i] = y[i] + dt / 2 * k[i];
            slope(t, input, ahead, k);
            for (int i = 0; i < STATES; i++) sum[i] += 2 * k[i], ahead[i] = y[i] + dt * k[i];
            slope(t, input, ahead, k);
            for (int i = 0; i < STATES; i++) y[i] += dt / 6 * (sum[i] + k[i]);
        }
        deaths[point] = 0;
        for (int i = STATES - GROUPS; i < STATES; i++) deaths[point] += y[i];
    }
}
