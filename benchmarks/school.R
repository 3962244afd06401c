# The boarding school in Stan, with the priors and the tolerances of sampling.py. The counts come on standard input.
# It prints the seconds to build and to sample, and then the draws.
suppressMessages(library(rstan))
in_bed <- scan(file("stdin"), quiet = TRUE)
effort <- as.integer(commandArgs(trailingOnly = TRUE))

code <- "
functions {
  real[] sir(real t, real[] y, real[] rates, real[] x_r, int[] x_i) {
    real infections = rates[1] * y[1] * y[2] / 763;
    return {-infections, infections - rates[2] * y[2]};
  }
}
data { int days; real times[days]; int in_bed[days]; }
transformed data { real x_r[0]; int x_i[0]; }
parameters { real<lower=0> beta; real<lower=0> gamma; real<lower=0> k; }
model {
  real y[days, 2] = integrate_ode_rk45(sir, {762.0, 1.0}, 0.0, times, {beta, gamma}, x_r, x_i);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  k ~ exponential(5);
  in_bed ~ neg_binomial_2(y[, 2], 1 / k);
}"
data <- list(days = length(in_bed), times = seq_along(in_bed), in_bed = in_bed)

building <- system.time(model <- stan_model(model_code = code, boost_lib = "/usr/include"))[["elapsed"]]
running <- system.time(fit <- sampling(
  model, data, chains = effort[1], warmup = effort[2], iter = 2 * effort[2], cores = parallel::detectCores(),
  seed = 0, refresh = 0, init = function() list(beta = 2, gamma = 0.5, k = 0.14)
))[["elapsed"]]
cat("\nresult", building, running, extract(fit, c("beta", "gamma", "k"), permuted = FALSE), "\n")
