// examples/catch_at_age.py, as a user of TMB would write it.
#include <TMB.hpp>
template <class Type>
Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_MATRIX(caught);
  DATA_MATRIX(survey);
  DATA_IVECTOR(group);
  DATA_VECTOR(mature_weight);
  DATA_SCALAR(m);
  PARAMETER(log_sd_recruits);
  PARAMETER(log_sd_survival);
  PARAMETER(log_sd_f);
  PARAMETER(log_sd_catch);
  PARAMETER(log_sd_survey);
  PARAMETER(atanh_rho);
  PARAMETER_VECTOR(log_q);
  PARAMETER_MATRIX(log_n);
  PARAMETER_MATRIX(log_f);
  int years = log_n.rows(), ages = log_n.cols();
  vector<Type> ssb(years), mean_f(years), left(ages);
  Type nll = 0;
  for (int t = 0; t < years; t++) {
    if (t > 0) {
      nll -= dnorm(log_n(t, 0), log_n(t - 1, 0), exp(log_sd_recruits), true);
      for (int a = 1; a < ages; a++) {
        Type expected = a < ages - 1 ? left(a - 1) : logspace_add(left(a - 1), left(a));
        nll -= dnorm(log_n(t, a), expected, exp(log_sd_survival), true);
      }
      vector<Type> step = log_f.row(t) - log_f.row(t - 1);
      nll += SCALE(AR1(tanh(atanh_rho)), exp(log_sd_f))(step);
    }
    ssb(t) = 0;
    for (int a = 0; a < ages; a++) {
      Type f = exp(log_f(t, group(a))), z = f + m, n = log_n(t, a);
      nll -= dnorm(log(caught(t, a)), n + log(f / z * (1 - exp(-z))), exp(log_sd_catch), true);
      nll -= dnorm(log(survey(t, a)), n + log_q(group(a)) - z / 2, exp(log_sd_survey), true);
      left(a) = n - z;
      ssb(t) += exp(n) * mature_weight(a);
    }
    mean_f(t) = log_f.row(t).tail(3).array().exp().mean();
  }
  ADREPORT(ssb);
  ADREPORT(mean_f);
  return nll;
}
