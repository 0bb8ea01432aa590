//! Namespaces, and keys that must not meet.

use std::collections::BTreeMap;

use ringbin::TypedError;
use serde::Serialize;

use crate::support::*;

fn assert_distinct<K: Serialize>(keys: &[K]) {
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
    #[derive(Serialize)]
    struct Filter {
        #[serde(skip_serializing_if = "Option::is_none")]
        from: Option<u8>,
        #[serde(skip_serializing_if = "Option::is_none")]
        to: Option<u8>,
    }

    #[derive(Serialize)]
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
    assert_distinct(&[0.0, 1.0, -1.0, f64::MAX]);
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
    #[derive(Serialize)]
    struct Range<T>(
        u64,
        #[serde(skip_serializing_if = "Option::is_none")] Option<T>,
        #[serde(skip_serializing_if = "Option::is_none")] Option<T>,
    );

    fn check<K: Serialize>(keys: [K; 2]) {
        let table = cache().typed::<K, usize>("");
        let stored = [0, 1].map(|at| table.insert(&keys[at], &at));
        assert!(stored.iter().any(Result::is_err));
        for (at, stored) in stored.iter().enumerate() {
            assert_eq!(table.get(&keys[at]), stored.is_ok().then_some(at));
            if let Err(error) = stored {
                assert!(matches!(error, TypedError::Key(_)));
                assert!(error.to_string().contains("name"), "{error}");
            }
        }
    }

    check([Range(1, Some(1_u8), None), Range(1, None, Some(1))]);
    check([Range(1, Some("a"), None), Range(1, None, Some("a"))].map(|key| (7, Some(key))));
}

#[test]
fn padding_in_a_tuple_key_is_not_taken_for_a_skipped_field() {
    #[derive(Serialize)]
    #[repr(C)]
    struct Padded(u8, u64, (), u16, u32);

    #[derive(Serialize)]
    struct Mixed(u8, String, bool, u32);

    #[derive(Serialize)]
    #[serde(untagged)]
    enum Within {
        One(Padded),
        Other(Mixed),
    }

    let padded = |n| Padded(n, 2, (), 3, 4);
    let mixed = |n| Mixed(n, "a".into(), true, 4);
    assert_distinct(&[1, 2].map(padded));
    assert_distinct(&[1, 2].map(mixed));
    assert_distinct(&[Within::One(padded(1)), Within::Other(mixed(1))]);
}
