//! Keys and values of serde types.

mod keys;
mod loads;
mod stored;
mod support;
mod user_code;
mod values;
