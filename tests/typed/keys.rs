//! Namespaces, and keys that must not meet.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::net::SocketAddr;

use ringbin::TypedError;
use serde::Serialize;

use crate::shapes::Random;
use crate::support::*;

fn assert_distinct<K: Serialize + Hash + Eq>(keys: &[K]) {
    let table = cache().typed::<K, usize>("");
    for (at, key) in keys.iter().enumerate() {
        table.insert(key, &at).unwrap();
    }
    for (at, key) in keys.iter().enumerate() {
        assert_eq!(table.get(key), Some(at));
    }
}

#[test]
fn different_keys_never_share_a_value() {
    #[derive(PartialEq, Eq, Hash, Serialize)]
    struct Filter {
        #[serde(skip_serializing_if = "Option::is_none")]
        from: Option<u8>,
        #[serde(skip_serializing_if = "Option::is_none")]
        to: Option<u8>,
    }

    #[derive(PartialEq, Eq, Hash, Serialize)]
    enum Id {
        Nobody,
        Anybody,
        User(u8),
        Group(u8),
        Pair(u8, u8),
        Named { id: u8 },
    }

    let ends = [(None, None), (Some(1), None), (None, Some(1))];
    assert_distinct(&ends.map(|(from, to)| Filter { from, to }));
    use Id::*;
    assert_distinct(&[
        Nobody,
        Anybody,
        User(1),
        Group(1),
        Pair(1, 1),
        Named { id: 1 },
    ]);
    assert_distinct(&[None, Some(None), Some(Some(()))]);
    assert_distinct(&[("ab", "c"), ("a", "bc"), ("abc", ""), ("", "abc")]);
    assert_distinct(&[(vec![1], vec![]), (vec![], vec![1]), (vec![13], vec![11])]);
    assert_distinct(&[vec![vec![0_u8; 0]], vec![], vec![vec![], vec![]]]);
    assert_distinct(&[0, -1, 1, 127, 128, -128, -129, i128::MIN, i128::MAX]);
    assert_distinct(&[[(1, 2)], [(2, 1)]].map(BTreeMap::from));
}

#[test]
fn no_namespace_reaches_into_another_whatever_their_names() {
    let (cache, mut random) = (cache(), fastrand::Rng::with_seed(1));
    let mut word = || -> String {
        let (len, letters) = (random.usize(..4), ['a', '\0', '\u{1}', '\u{6}', ':']);
        (0..len).map(|_| random.choice(letters).unwrap()).collect()
    };
    let pairs: Vec<_> = (0..3_000).map(|_| (word(), word())).collect();
    for pair in &pairs {
        cache.typed(&pair.0).insert(&pair.1, pair).unwrap();
    }
    cache.insert("a", "raw").unwrap();
    cache.typed::<str, ()>("a").clear();
    assert!(pairs.iter().any(|pair| pair.0 == "a"));
    for pair in &pairs {
        let expected = (pair.0 != "a").then(|| pair.clone());
        assert_eq!(cache.typed(&pair.0).get(&pair.1), expected);
    }
    assert!(cache.contains_key("a"));
}

#[test]
fn borrowed_owned_and_widened_keys_are_the_same() {
    let cache = cache();
    cache
        .typed::<String, u8>("")
        .insert(&"key".into(), &1)
        .unwrap();
    cache.typed::<u8, u8>("").insert(&7, &2).unwrap();
    assert_eq!(cache.typed::<str, u8>("").get("key"), Some(1));
    assert!(cache.typed::<i64, u8>("").remove(&7));
    assert_eq!(cache.len(), 1);
}

#[test]
fn a_key_that_cannot_be_encoded_is_refused_and_absent_but_still_loads() {
    let table = cache().typed::<Even, u8>("");
    let error = table.insert(&Even(1), &1).unwrap_err();
    assert!(matches!(error, TypedError::Key(_)) && error.to_string().contains("it is odd"));
    assert_eq!(
        table.get_or_load(&Even(1), || Ok::<_, ()>(Some(5))),
        Ok(Some(5))
    );
    assert!(table.get(&Even(1)).is_none() && !table.remove(&Even(1)));
    assert_eq!(
        (table.cache().len(), table.cache().stats().rejections),
        (0, 1)
    );
}

#[test]
fn tuple_keys_that_skip_different_fields_never_share_a_value() {
    #[derive(PartialEq, Eq, Hash, Serialize)]
    struct Range<T>(
        u64,
        #[serde(skip_serializing_if = "Option::is_none")] Option<T>,
        #[serde(skip_serializing_if = "Option::is_none")] Option<T>,
    );

    assert_distinct(&[Range(1, Some(1_u8), None), Range(1, None, Some(1))]);
    assert_distinct(&[Range(1, Some("a"), None), Range(1, None, Some("a"))].map(|key| vec![key]));
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
#[serde(untagged)]
enum Untagged {
    User(u8),
    Order(u8),
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct Scoped<T> {
    #[serde(skip)]
    tenant: T,
    name: T,
}

#[test]
fn keys_that_serialise_alike_have_entries_and_loads_of_their_own() {
    fn check<K: Serialize + Hash + Eq>([one, other]: [K; 2]) {
        let table = cache().typed::<K, u8>("");
        let inner = || {
            table
                .get_or_load(&other, || Ok::<_, ()>(None))
                .map(|_| Some(1))
        };
        assert_eq!(table.get_or_load(&one, inner), Ok(Some(1)));
        assert_eq!(table.get(&other), None);
        table.insert(&other, &2).unwrap();
        assert!(table.cache().len() == 2 && table.remove(&other));
        assert_eq!(table.get(&one), Some(1));
    }

    check([Untagged::User(7), Untagged::Order(7)]);
    check([1, 2].map(|tenant| Scoped { tenant, name: 1 }));
    check(["[fe80::1%1]:80", "[fe80::1%2]:80"].map(|it| it.parse::<SocketAddr>().unwrap()));
}

impl Random for Untagged {
    fn random(rng: &mut fastrand::Rng) -> Self {
        [Self::User, Self::Order][rng.usize(..2)](rng.u8(..2))
    }
}

impl<T: Random> Random for Scoped<T> {
    fn random(rng: &mut fastrand::Rng) -> Self {
        let (tenant, name) = Random::random(rng);
        Self { tenant, name }
    }
}

#[test]
fn random_keys_share_an_entry_just_if_they_are_equal_and_still_hit_after_a_restart() {
    fn check<K: Random + Serialize + Hash + Eq>() {
        let (mut rng, mut map) = (fastrand::Rng::with_seed(1), HashMap::new());
        let (before, after) = (cache().typed::<K, u16>(""), cache().typed::<K, u16>(""));
        for turn in 0..500 {
            let key = K::random(&mut rng);
            assert_eq!(before.get(&key), map.get(&key).copied());
            before.insert(&key, &turn).unwrap();
            map.insert(key, turn);
        }
        let file = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        assert_eq!(before.cache().save(&file).unwrap(), map.len());
        after.cache().restore(&file).unwrap();
        assert!(map.iter().all(|(key, &turn)| after.get(key) == Some(turn)));
    }

    check::<Vec<Untagged>>();
    check::<Scoped<u8>>();
    check::<Scoped<String>>();
    check::<Scoped<Option<Vec<u8>>>>();
    check::<(Scoped<i128>, Option<Untagged>)>();
    check::<Scoped<Scoped<(bool, char)>>>();
    check::<BTreeMap<u8, Scoped<Vec<String>>>>();
}

#[test]
fn a_long_key_is_not_stored_twice_for_its_hash() {
    let table = cache().typed::<(u64, String), ()>("");
    table.insert(&(u64::MAX, "x".repeat(1_000)), &()).unwrap();
    assert!(table.cache().stats().payload_bytes < 1_030);
}
