-- An order book. Records are on small shelves, so that no table is huge.
local SHELF = 64
local shelves = {}
-- The reply is a field, since the collector makes whatever is stored in an old upvalue old at once.
local session = { reply = {} }

local function find(id)
  return shelves[id // SHELF + 1][id % SHELF + 1]
end

function insert(id, note)
  if id % SHELF == 0 then
    shelves[#shelves + 1] = {}
  end
  shelves[#shelves][id % SHELF + 1] = {
    id = id,
    state = "revision 0",
    note = note,
    amounts = { id, id * 3, id * 7, 0 },
  }
end

-- Each transaction builds a reply, which is garbage once the next one begins.
function begin()
  session.reply = {}
end

-- Returns the record's note, if the rest of it is right.
function read(id, version)
  local record, reply = find(id), session.reply
  local total = 0
  for index = 1, #record.amounts do
    total = total + record.amounts[index]
  end
  reply[#reply % 16 + 1] = { title = "order " .. record.id, total = total }
  if record.id == id and total == id * 11 + version and record.state == "revision " .. version then
    return record.note
  end
end

function update(id, version)
  local record = find(id)
  record.amounts[4] = version
  record.state = "revision " .. version
end
