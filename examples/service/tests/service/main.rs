//! The service as its clients see it: over loopback, in front of a real database.

mod client;
mod outages;
mod refresh;
mod restart;
mod rig;
mod routes;
