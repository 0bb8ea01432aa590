//! Keys and values of serde types.

mod keys;
mod loads;
mod properties;
mod refusals;
mod shapes;
mod stored;
mod support;
mod user_code;
mod values;
