//! The files under a folder, in blocks keyed by path and position, or whole and keyed by path.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use crate::{MIB, Result, Source};

#[derive(Debug)]
pub struct Folder {
    root: PathBuf,
    cut: Cut,
    /// Relative to `root`.
    files: Vec<PathBuf>,
    blocks: Vec<Block>,
    /// The length of the longest block.
    longest: usize,
    /// The length of each file that was left out for its size.
    too_large: Vec<u64>,
}

/// How a file becomes entries.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    Blocks {
        len: usize,
    },
    /// One block a file, unless its path and contents together are longer than `max_entry`.
    Whole {
        max_entry: usize,
    },
}

#[derive(Debug)]
struct Block {
    file: usize,
    position: u64,
    /// Taken before the cache sees the block, so that checking a hit needs no disk.
    checksum: u64,
}

impl Folder {
    /// Lists the blocks of every regular file under `root`. Follows no link below it.
    pub fn scan(root: &Path, cut: Cut) -> Result<Self> {
        let shown = root.display();
        fs::read_dir(root).map_err(|error| {
            format!("cannot list `{shown}`: {error}; name a readable folder, or none for generated blobs")
        })?;
        let mut folder = Self {
            root: root.to_owned(),
            cut,
            files: Vec::new(),
            blocks: Vec::new(),
            longest: 0,
            too_large: Vec::new(),
        };
        let mut pending = vec![(PathBuf::new(), true)];
        while let Some((path, is_folder)) = pending.pop() {
            let added = if is_folder {
                folder.list(&path, &mut pending)
            } else {
                folder.add_file(&path)
            };
            if let Err(error) = added {
                eprintln!("skipping `{}`: {error}", root.join(path).display());
            }
        }
        if folder.blocks.is_empty() && folder.too_large.is_empty() {
            return Err(format!(
                "`{shown}` has no readable file with any data; name another folder"
            )
            .into());
        }
        folder.describe();
        Ok(folder)
    }

    fn describe(&self) {
        let files = self.files.len();
        match self.cut {
            Cut::Blocks { len } => println!("folder     {files} files in blocks of {len} bytes"),
            Cut::Whole { max_entry } => {
                println!("folder     {files} whole files, one entry each");
                println!(
                    "too large  {} files, {:.1} MiB, left out; an entry may have {max_entry} bytes at this --capacity",
                    self.too_large.len(),
                    self.too_large.iter().sum::<u64>() as f64 / MIB,
                );
            }
        }
    }

    /// Adds the files and folders in `path` to `pending`, with `true` for a folder.
    fn list(&self, path: &Path, pending: &mut Vec<(PathBuf, bool)>) -> io::Result<()> {
        for entry in fs::read_dir(self.root.join(path))? {
            let entry = entry?;
            let kind = entry.file_type()?;
            if kind.is_dir() || kind.is_file() {
                pending.push((path.join(entry.file_name()), kind.is_dir()));
            }
        }
        Ok(())
    }

    fn add_file(&mut self, path: &Path) -> io::Result<()> {
        let file = File::open(self.root.join(path))?;
        let file_len = file.metadata()?.len();
        let positions = match self.cut {
            Cut::Blocks { len } => (0..file_len).step_by(len),
            // Judged unread, since such a file may not fit in memory either.
            Cut::Whole { max_entry }
                if path.as_os_str().len() as u64 + file_len > max_entry as u64 =>
            {
                self.too_large.push(file_len);
                return Ok(());
            }
            Cut::Whole { .. } => (0..1).step_by(1),
        };
        let mut buffer = Vec::new();
        let mut blocks = Vec::new();
        for position in positions {
            self.read_block(&file, position, &mut buffer)?;
            self.longest = self.longest.max(buffer.len());
            blocks.push(Block {
                file: self.files.len(),
                position,
                checksum: xxh3_64(&buffer),
            });
        }
        self.files.push(path.to_owned());
        self.blocks.append(&mut blocks);
        Ok(())
    }

    fn read_block(&self, mut file: &File, position: u64, buffer: &mut Vec<u8>) -> io::Result<()> {
        buffer.clear();
        file.seek(SeekFrom::Start(position))?;
        let (Cut::Blocks { len: most } | Cut::Whole { max_entry: most }) = self.cut;
        file.take(most as u64).read_to_end(buffer)?;
        Ok(())
    }
}

impl Source for Folder {
    fn count(&self) -> usize {
        self.blocks.len()
    }

    fn buffer_len(&self) -> usize {
        self.longest
    }

    fn key(&self, blob: usize, key: &mut Vec<u8>) {
        let block = &self.blocks[blob];
        key.extend_from_slice(self.files[block.file].as_os_str().as_encoded_bytes());
        if let Cut::Blocks { .. } = self.cut {
            write!(key, "@{}", block.position).expect("a Vec takes any write");
        }
    }

    fn load<'a>(&'a self, blob: usize, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        let block = &self.blocks[blob];
        let path = self.root.join(&self.files[block.file]);
        let problem = match File::open(&path)
            .and_then(|file| self.read_block(&file, block.position, buffer))
        {
            Ok(()) if self.matches(blob, buffer) => return Ok(buffer),
            Ok(()) => "changed during the run".to_owned(),
            Err(error) => format!("can no longer be read: {error}"),
        };
        Err(format!(
            "`{}` {problem}; name a folder that nothing is writing to",
            path.display()
        )
        .into())
    }

    fn matches(&self, blob: usize, value: &[u8]) -> bool {
        xxh3_64(value) == self.blocks[blob].checksum
    }
}
