// The Swiss model of policy_problems.py.
functions {
  vector slope_of(real t, vector y, real beta, real gamma, real sigma, real left, real lag, real slope, real people,
                  real measures) {
    real infected = beta * (left + (1 - left) * inv_logit(-(slope + 0.5) * (t - measures - lag))) * y[1] * y[3] / people;
    return [-infected, infected - sigma * y[2], sigma * y[2] - gamma * y[3], gamma * y[3]]';
  }
}
data {
  int days, survey;
  real people, measures;
  array[days - 1] int cases;
}
transformed data {
  array[days] real times = linspaced_array(days, 1, days);
}
parameters {
  real<lower=0> beta, gamma, sigma, lag, infectious, exposed, k;
  real<lower=0, upper=1> left, slope, reported;
}
model {
  array[days] vector[4] y = ode_rk45_tol(slope_of, [people - exposed - infectious, exposed, infectious, 0]', 0, times,
                                         1e-6, 1e-6, 1000, beta, gamma, sigma, left, lag, slope, people, measures);
  vector[days] so_far = to_vector(y[:, 3]) + to_vector(y[:, 4]);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  sigma ~ normal(0.4, 0.5);
  left ~ beta(2.5, 4);
  lag ~ exponential(0.2);
  infectious ~ normal(0, 10);
  exposed ~ normal(0, 10);
  reported ~ beta(1, 2);
  k ~ exponential(5);
  cases ~ neg_binomial_2(reported * fmax(so_far[2:] - so_far[:days - 1], 1e-10), 1 / k);
  83 ~ binomial(775, y[survey, 4] / people);
}
