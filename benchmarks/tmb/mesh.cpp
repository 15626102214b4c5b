// Poisson counts at the nodes of a Matern SPDE field; with several years, AR(1) between them.
#include <TMB.hpp>
template <class Type>
Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_ARRAY(counts);
  DATA_STRUCT(spde, R_inla::spde_t);
  PARAMETER(mu);
  PARAMETER(log_tau);
  PARAMETER(log_kappa);
  PARAMETER_VECTOR(atanh_rho);
  PARAMETER_ARRAY(field);
  Eigen::SparseMatrix<Type> Q = R_inla::Q_spde(spde, exp(log_kappa));
  Type nll = field.cols() == 1 ? GMRF(Q)(field.vec())
                               : SEPARABLE(AR1(tanh(atanh_rho(0))), GMRF(Q))(field);
  for (int i = 0; i < counts.size(); i++)
    nll -= dpois(counts(i), exp(mu + field(i) / exp(log_tau)), true);
  return nll;
}
