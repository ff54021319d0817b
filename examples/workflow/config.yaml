# Illustrative figures, not estimates.

# What the hook reads, under the keys that PyPSA-Eur uses.
foresight: myopic
scenario:
  planning_horizons: [2030, 2040, 2050]
learning:
  technologies:
    solar: {learning_rate: 0.2, initial_experience: 20000, floor: 0.2}
    electrolysis: {learning_rate: 0.18, initial_experience: 300, floor: 0.2}

discount_rate: 0.02
co2_limit: {2030: 45.0e+6, 2040: 18.0e+6, 2050: 0.0} # t a year
sequestration_limit: 5.0e+6 # t a year
hydrogen_demand: {2030: 1000, 2040: 3000, 2050: 5000} # MW
gas_price: {2030: 25, 2040: 28, 2050: 30} # EUR/MWh
