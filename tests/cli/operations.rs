//! Tables and JSON lines whose rows have operations, counts, lifetimes or unknown sizes.

use crate::support::*;

#[test]
fn a_column_says_which_rows_are_reads() {
    let log = "key,op,size\nk,SET,70\nk,get,70\nk,DELETE,0\nk,GET,50\nk,POST,9\nj,put,30\n";
    assert_eq!(counts(log, ""), [2, 1, 80]);
    assert_eq!(counts(log, "--op-column none"), [6, 4, 100]);
    assert_eq!(
        counts(log.replace(",op,", ",verb,"), "--op-column verb"),
        [2, 1, 80]
    );
    let output = replay("key,op\nk,checkout\nk,browse\n", ROOMY);
    assert_mentions(
        &stderr(&output),
        &["read 2 rows", "ignored the operation column"],
    );
}

#[test]
fn a_row_repeats_and_its_entry_expires() {
    let log =
        "time,key,size,n,life\n0,k,40,3,10\n9,k,40,2,\n10,k,60,1,0\n99,k,60,0,-1\n99,k,60,1,-1\n";
    assert_eq!(
        counts(log, "--count-column n --ttl-column life"),
        [7, 5, 60]
    );
    let usual = log.replace("n,life", "count,ttl");
    assert_eq!(counts(&usual, ""), [7, 5, 60]);
    assert_eq!(
        counts(&usual, "--count-column none --ttl-column none"),
        [5, 4, 40]
    );
}

#[test]
fn cachelibs_traces_are_read_in_each_published_layout() {
    // A size is the value's, and a read of size 0 missed in the traced cache.
    let old = "key,op,size,op_count,key_size\n7,GET,0,2,40\n7,SET,82,1,40\n7,GET,82,3,40\n";
    assert_eq!(counts(old, ""), [5, 3, 122]);
    let new = "op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase\n\
               50,f0,24,SET_LEASE,1,8,0,5,1,1\n51,f0,24,GET_LEASE,4,8,4,0,1,1\n55,f0,24,GET,1,8,0,0,1,1\n";
    assert_eq!(counts(new, ""), [5, 4, 32]);
    let twitter = "ts,key,key_size,value_size,client,op,ttl\n0,k,1,9,1,set,3\n2,k,1,9,1,get,0\n4,k,1,9,1,get,0\n";
    for flags in ["", "--format twitter", "--format csv"] {
        assert_eq!(counts(twitter, flags), [2, 1, 10]);
    }
}

#[test]
fn an_unknown_size_is_corrected_by_a_later_row_and_a_known_one_is_not() {
    for unknown in ["0", "-1", "-"] {
        let log = format!("key,size\nk,{unknown}\nk,90000\nk,5\nk,{unknown}\n");
        assert_eq!(counts(log, ""), [4, 3, 90_000]);
    }
    let output = replay("key,size\nk,-1\n", ROOMY);
    assert_mentions(&stderr(&output), &["-1 as unknown", "line 2", "100 bytes"]);
    // The cache has lost it, but the log has said.
    assert_eq!(
        counts("key,op,size\nk,get,700\nk,del,\nk,get,0\n", ""),
        [2, 0, 700]
    );
}

#[test]
fn an_arc_trace_reads_each_block() {
    let log = "20 3 0 0\n22 2 0 1\n9 0 0 2\n";
    assert_eq!(counts(log, ""), [5, 1, 4 * 520]);
    assert_eq!(counts(log, "--value-size 4KiB"), [5, 1, 4 * 4104]);
}

#[test]
fn json_members_are_found_by_name_in_any_order_and_at_any_depth() {
    let log = r#"{"level":"info","msg":"started"}
        {"Key":"caf\u00e9","size":100,"user":{"size":1,"key":"x"},"tags":[{"key":"y"}]}
        {"size":null,"Key":"café"}
        {"Key":18446744073709551616,"size":"30"}
        {"Key":18446744073709551617,"size":30,"op":"set"}"#;
    assert_eq!(counts(log, ""), [3, 1, 160]);
    assert_mentions(
        &stderr(&replay(log, ROOMY)),
        &["JSON lines", "1 with no key (line 1)"],
    );

    let nested = r#"{"request":{"uri":"/a","method":"GET"},"size":50,"sent":{"n":70},"id":1}
        {"request":{"uri":"/a","method":"HEAD"},"size":0,"sent":{"n":1},"id":2}
        {"request":{"uri":"/a","method":"GET"},"size":50,"sent":{"n":70},"id":3}"#;
    assert_eq!(counts(nested, ""), [2, 1, 50]);
    assert_eq!(
        counts(nested, "--key-column id --size-column sent.n"),
        [2, 0, 140]
    );

    let nginx = r#"{"request":"GET /a HTTP/1.1","body_bytes_sent":"9"}
        {"request":"GET /a HTTP/2.0","body_bytes_sent":"9"}"#;
    // The body and the key, as in a text log.
    assert_eq!(counts(nginx, ""), [2, 1, 11]);
    assert_eq!(
        counts("{user}:1\n{user}:1\n", ""),
        [2, 1, 108],
        "keys with hash tags"
    );
}
