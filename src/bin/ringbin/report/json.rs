//! An array with one object a line. Programs read these names, so add to them and change none.

use serde_json::json;

use crate::advice::Advice;
use crate::run::Outcome;

pub fn json(outcomes: &[Outcome], advice: Option<&Advice>) -> String {
    let objects: Vec<_> = outcomes.iter().map(|it| object(it, advice)).collect();
    format!("[\n  {}\n]\n", objects.join(",\n  "))
}

fn object(outcome: &Outcome, advice: Option<&Advice>) -> String {
    let Outcome {
        config,
        counts,
        stats,
        ..
    } = outcome;
    // A list, since `serde_json`'s map would sort the names.
    let members = [
        ("policy", json!(config.policy.to_string())),
        ("capacity", json!(config.capacity)),
        ("max_entries", json!(config.max_entries)),
        ("max_payload", json!(config.max_payload)),
        ("segments", json!(outcome.segments)),
        ("max_entry_size", json!(outcome.max_entry_size)),
        ("requests", json!(counts.requests())),
        ("hits", json!(counts.hits)),
        ("misses", json!(counts.misses)),
        ("hit_ratio", json!(counts.hit_ratio())),
        ("byte_hit_ratio", json!(counts.byte_hit_ratio())),
        ("too_large", json!(counts.too_large)),
        ("writes", json!(counts.writes)),
        ("deletes", json!(counts.deletes)),
        ("evictions", json!(stats.evictions)),
        ("expirations", json!(stats.expirations)),
        ("entries", json!(stats.entries)),
        ("payload_bytes", json!(stats.payload_bytes)),
    ];
    let advised = advice.map(|advice| {
        let is_choice = advice.choice.is_some_and(|it| it.config == *config);
        [
            ("recommended", json!(is_choice)),
            ("best_hit_ratio", json!(advice.best_ratio)),
            ("sampled_one_in", json!(config.sample.scale(1))),
        ]
    });
    let members = members.into_iter().chain(advised.into_iter().flatten());
    let members: Vec<_> = members
        .map(|(name, value)| format!("\"{name}\": {value}"))
        .collect();
    format!("{{{}}}", members.join(", "))
}
