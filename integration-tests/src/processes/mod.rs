//! Real `ratecast` processes.
