// LIME with a complete catch history, as docs/models/lime.md gives it: two sexes sampled together at
// mid-year, selectivity by length, a capped sample size, outliers, and a prior on status.
// F is solved to rounding error, with no cap, so that this also checks jaxfish's two Newton steps.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(counts);  // year x bin, for the last years
  DATA_MATRIX(key);     // (sex and age) x bin, at mid-year; the females come first
  DATA_VECTOR(midpoints);
  DATA_VECTOR(m);  // by sex and age, as are the next three
  DATA_VECTOR(weight);
  DATA_VECTOR(landed_weight);
  DATA_VECTOR(eggs);
  DATA_VECTOR(landings);
  DATA_VECTOR(index);  // for the last years
  DATA_VECTOR(index_sd);
  DATA_SCALAR(steepness);
  DATA_SCALAR(rho);
  DATA_SCALAR(cap);
  DATA_SCALAR(outliers);
  DATA_VECTOR(status);  // the two shapes of a beta distribution
  PARAMETER(log_sigma_r);
  PARAMETER(log_s50);
  PARAMETER(log_delta);
  PARAMETER(log_r0);
  PARAMETER(log_q);
  PARAMETER_VECTOR(dev);  // for the last years

  typedef vector<Type> Vector;
  int years = landings.size(), ages = key.rows() / 2, bins = key.cols();
  Type sigma_r = exp(log_sigma_r), r0 = exp(log_r0), h = steepness;
  Vector gear = invlogit(Vector(log(Type(19)) * (midpoints - exp(log_s50)) / exp(log_delta)));
  Vector selectivity = key * gear;

  auto per_recruit = [&](Type f) {
    Vector survival = exp(-m - f * selectivity), n(2 * ages);
    for (int i = 0; i < 2 * ages; i++) n(i) = i % ages ? n(i - 1) * survival(i - 1) : Type(0.5);
    for (int i : {ages - 1, 2 * ages - 1}) n(i) /= 1 - survival(i);
    return n;
  };
  Type unfished = (per_recruit(0) * eggs).sum(), recent_f = 0;

  Type nll = density::SCALE(density::AR1(rho), sigma_r)(dev);
  nll -= dnorm(log_sigma_r, log(Type(0.737)), Type(0.3), true) - log_sigma_r;
  Vector n = r0 * per_recruit(0), spr(years), log_depletion(years);
  for (int t = 0; t < years; t++) {
    int left = years - t;
    if (left <= dev.size())
      for (int i : {0, ages}) n(i) *= exp(dev(dev.size() - left) - sigma_r * sigma_r / 2);
    Vector vulnerable = n * landed_weight * selectivity, z = m;
    Type f = 0;
    for (int step = 0; step < 6; step++) {
      Vector dying = (Type(1) - exp(-z)) / z;
      Type slope = (vulnerable * (m * dying + (z - m) * exp(-z)) / z).sum();
      f += (landings(t) - f * (vulnerable * dying).sum()) / slope;
      z = m + f * selectivity;
    }
    Type depletion = (n * eggs).sum() / (r0 * unfished);
    spr(t) = (per_recruit(f) * eggs).sum() / unfished;
    log_depletion(t) = log(depletion);
    if (left <= 10) recent_f += f / 10;

    if (left <= counts.rows()) {
      Vector c = counts.row(counts.rows() - left);
      c *= cap / (cap + c.sum());
      Vector p = gear * (matrix<Type>(key.transpose()) * Vector(n * exp(-z / 2)));
      nll -= dmultinom(c, Vector((1 - outliers) * p / p.sum() + outliers / bins), true);
    }
    if (left <= index.size()) {
      int i = index.size() - left;
      nll -= dnorm(log(index(i)), log_q + log((n * weight).sum()), index_sd(i), true) - log(index(i));
    }
    Vector alive = n * exp(-z);
    Type recruits = 4 * h * r0 * depletion / (1 - h + (5 * h - 1) * depletion);
    for (int i = 0; i < 2 * ages; i++) n(i) = i % ages ? alive(i - 1) : recruits / 2;
    for (int i : {ages - 1, 2 * ages - 1}) n(i) += alive(i);
  }
  Type recent = (per_recruit(recent_f) * eggs).sum() / unfished;
  nll -= dbeta(recent, status(0), status(1), true) + log(recent * (1 - recent));
  ADREPORT(spr);
  ADREPORT(log_depletion);
  return nll;
}
