//! Values of serde types, in namespaces that share one cache's memory.

use std::error::Error;
use std::io;

use ringbin::{Cache, Postcard};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    roles: Vec<String>,
}

fn main() -> Result<(), Box<dyn Error>> {
    let cache = Cache::new(16 << 20)?;
    let users = cache.typed::<u64, User>("users");
    let scores = cache
        .typed::<u64, Vec<u32>>("scores.v1")
        .with_codec(Postcard);

    let ada = User {
        name: "Ada".into(),
        roles: vec!["admin".into()],
    };
    let loaded = users.get_or_load(&7, || io::Result::Ok(Some(ada.clone())))?;
    let cached = users.get_or_load(&7, || Err(io::Error::other("not asked again")))?;
    assert_eq!((loaded, cached), (Some(ada.clone()), Some(ada)));

    scores.insert(&7, &vec![3, 1, 4])?;
    assert_eq!(scores.get(&7), Some(vec![3, 1, 4]));

    println!("{:?} scored {:?}", users.get(&7), scores.get(&7));
    Ok(())
}
