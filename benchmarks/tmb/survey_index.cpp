// examples/survey_index.py, as a user of TMB would write it.
#include <TMB.hpp>
template <class Type>
Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_VECTOR(caught);
  DATA_IVECTOR(year);
  DATA_SPARSE_MATRIX(to_hauls);
  DATA_SPARSE_MATRIX(to_cells);
  DATA_STRUCT(spde, R_inla::spde_t);
  PARAMETER(range);
  PARAMETER(sd);
  PARAMETER(rho);
  PARAMETER(dispersion);
  PARAMETER(power);
  PARAMETER_VECTOR(log_level);
  PARAMETER_ARRAY(field);
  Type kappa = sqrt(Type(8)) / range;
  Eigen::SparseMatrix<Type> Q = R_inla::Q_spde(spde, kappa);
  Type nll = SCALE(SEPARABLE(AR1(rho), GMRF(Q)), sd * kappa * sqrt(4 * M_PI))(field);
  matrix<Type> at_hauls = to_hauls * field.matrix(), at_cells = to_cells * field.matrix();
  for (int i = 0; i < caught.size(); i++)
    nll -= dtweedie(caught(i), exp(log_level(year(i)) + at_hauls(i, year(i))), dispersion, power, true);
  vector<Type> biomass = at_cells.array().exp().colwise().sum().transpose();
  biomass *= exp(log_level);
  ADREPORT(biomass);
  return nll;
}
