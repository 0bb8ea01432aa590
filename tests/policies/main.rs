//! What each policy keeps and how often it hits. The ignored tests replay real traces.

#[path = "../common/traces.rs"]
mod traces;

mod behaviour;
mod cloudphysics;
mod generated;
mod hit_ratio;
mod loads;
mod recency;
