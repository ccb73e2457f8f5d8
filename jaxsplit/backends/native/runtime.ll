; What XLA calls, and what shares a batch among threads and lanes. It is the same for every program,
; and it never enters Python. `runtime.py` has the other side of %Settings, %Program and %Loop.

; XLA's own structures, from xla/ffi/api/c_api.h. Each begins with its size and an extension.
%List = type { i64, ptr, i64, ptr, ptr }                          ; ... length, types, items
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }               ; ... length, types, names, items
%CallFrame = type { i64, ptr, ptr, ptr, i32, %List, %List, %Attributes }  ; ... api, context, stage
%Version = type { i64, ptr, i32, i32 }
%Api = type { i64, ptr, %Version, ptr, [8 x ptr] }                ; functions: 0 makes an error, 7 sets a state
%Metadata = type { i64, %Version, i32, i64 }                      ; ... traits, the type of the state
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }                   ; ... type, data, rank, lengths

; interrupted, threads, the first program, the type of the state, Python's handler of SIGINT,
; and what XLA showed when it registered us: the sizes of four structures; and the system's
; number for the advice to use huge pages, or 0.
%Settings = type { i64, i64, ptr, i64, ptr, [4 x i64], i64 }
; next, key, executables, setup, orbit, shared bytes, frame bytes, lanes, loop count, queue bytes,
; loops, frames
%Program = type { ptr, i64, i64, ptr, ptr, i64, i64, i64, i64, i64, ptr, i64 }
; function, offset of the words in a frame, carried words, all words
%Loop = type { ptr, i64, i64, i64 }
; program, arguments, results, orbits, frames for a thread, orbits begun, floating-point settings,
; and the flag that stops it
%Call = type { ptr, ptr, ptr, i64, i64, i64, [16 x i64], ptr }
; where to resume, the orbit, the next frame that waits
%Frame = type { i64, i64, ptr }
; The orbits at one loop: the first that waits, how many wait or run, a bit for each lane in use,
; whether the lanes have ever been filled, the frame in each lane, and their words.
%Queue = type { ptr, i64, i64, i64, [36 x ptr], [0 x i64] }

@settings = global %Settings zeroinitializer
@never = private constant i8 0
@always = private constant i8 1
@stopped = private constant [37 x i8] c"jaxsplit: Ctrl-C has stopped the run\00"
@no_memory = private constant [67 x i8] c"jaxsplit: out of memory: save fewer times, or keep less with save=\00"
@no_code = private constant [82 x i8] c"jaxsplit: this program was compiled in another process: export it with jax.export\00"
@no_layout = private constant [65 x i8] c"jaxsplit: XLA's buffers have a new layout: set JAXSPLIT_NATIVE=0\00"

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(i64, ptr)
declare i32 @madvise(ptr, i64, i32)
declare i32 @fegetenv(ptr)
declare i32 @fesetenv(ptr)
declare i32 @clock_gettime(i32, ptr)

; A call that has left work undone stays stopped, though Python may clear the flag meanwhile.
; A program's function tells of that by a negative result.
define internal i1 @is_interrupted(ptr %call, i64 %result) #0 {
entry:
  %at_address = getelementptr %Call, ptr %call, i32 0, i32 7
  %address = load atomic ptr, ptr %at_address monotonic, align 8
  %flag = load volatile i8, ptr %address
  %is_set = icmp ne i8 %flag, 0
  %has_left = icmp slt i64 %result, 0
  %is_stopped = or i1 %is_set, %has_left
  br i1 %is_stopped, label %stop, label %go_on
stop:
  store atomic ptr @always, ptr %at_address monotonic, align 8
  ret i1 true
go_on:
  ret i1 false
}

define void @on_interrupt(i32 %signal) #1 {
  store volatile i8 1, ptr @settings
  %at_python = getelementptr %Settings, ptr @settings, i32 0, i32 4
  %python = load ptr, ptr %at_python
  call void %python(i32 %signal)
  ret void
}

define internal ptr @api_function(ptr %frame, i32 %number) #1 {
  %at_api = getelementptr %CallFrame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %at_api
  %at_function = getelementptr %Api, ptr %api, i32 0, i32 4, i32 %number
  %function = load ptr, ptr %at_function
  ret ptr %function
}

define internal ptr @error(ptr %frame, ptr %message, i32 %code) #1 {
  %arguments = alloca { i64, ptr, ptr, i32 }
  %with_message = insertvalue { i64, ptr, ptr, i32 } { i64 28, ptr null, ptr null, i32 0 }, ptr %message, 2
  %whole = insertvalue { i64, ptr, ptr, i32 } %with_message, i32 %code, 3
  store { i64, ptr, ptr, i32 } %whole, ptr %arguments
  %create = call ptr @api_function(ptr %frame, i32 0)
  %error = call ptr %create(ptr %arguments)
  ret ptr %error
}

; XLA first calls a handler with an extension, to ask for its version and the type of its state.
; Until the sizes noted here have been checked, no more than the start of each structure is trusted.
define internal i1 @answers_query(ptr %frame, i64 %state_type) #1 {
entry:
  %at_extension = getelementptr %CallFrame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %at_extension
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %no, label %kind
kind:
  %at_kind = getelementptr i64, ptr %extension, i32 1
  %which = load i32, ptr %at_kind
  %is_query = icmp eq i32 %which, 1
  br i1 %is_query, label %answer, label %no
answer:
  %at_metadata = getelementptr ptr, ptr %extension, i32 3
  %metadata = load ptr, ptr %at_metadata
  %metadata_size = load i64, ptr %metadata
  %frame_size = load i64, ptr %frame
  %seen = getelementptr %Settings, ptr @settings, i32 0, i32 5
  store i64 %frame_size, ptr %seen
  %seen_metadata = getelementptr i64, ptr %seen, i32 1
  store i64 %metadata_size, ptr %seen_metadata
  %is_known = icmp eq i64 %frame_size, 168
  br i1 %is_known, label %describe, label %yes
describe:
  %at_version = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store %Version { i64 24, ptr null, i32 0, i32 3 }, ptr %at_version
  %at_type = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  store i64 %state_type, ptr %at_type
  %at_list = getelementptr %CallFrame, ptr %frame, i32 0, i32 6
  %list_size = load i64, ptr %at_list
  %seen_list = getelementptr i64, ptr %seen, i32 2
  store i64 %list_size, ptr %seen_list
  %at_attributes = getelementptr %CallFrame, ptr %frame, i32 0, i32 7
  %attributes_size = load i64, ptr %at_attributes
  %seen_attributes = getelementptr i64, ptr %seen, i32 3
  store i64 %attributes_size, ptr %seen_attributes
  br label %yes
yes:
  ret i1 true
no:
  ret i1 false
}

; The attributes are 64-bit scalars, in the order of their names.
define internal i64 @attribute(ptr %frame, i32 %number) #1 {
  %at_items = getelementptr %CallFrame, ptr %frame, i32 0, i32 7, i32 5
  %items = load ptr, ptr %at_items
  %at_item = getelementptr ptr, ptr %items, i32 %number
  %item = load ptr, ptr %at_item
  %at_value = getelementptr ptr, ptr %item, i32 1
  %value = load ptr, ptr %at_value
  %result = load i64, ptr %value
  ret i64 %result
}

define internal ptr @program_for(ptr %frame) #1 {
entry:
  %key = call i64 @attribute(ptr %frame, i32 1)
  %first = getelementptr %Settings, ptr @settings, i32 0, i32 2
  br label %next
next:
  %link = phi ptr [%first, %entry], [%program, %compare]
  %program = load atomic ptr, ptr %link acquire, align 8
  %is_end = icmp eq ptr %program, null
  br i1 %is_end, label %done, label %compare
compare:
  %at_key = getelementptr %Program, ptr %program, i32 0, i32 1
  %own = load i64, ptr %at_key
  %is_it = icmp eq i64 %own, %key
  br i1 %is_it, label %done, label %next
done:
  ret ptr %program
}

; Each executable holds its program as its state, so XLA tells when the code is no longer needed.
define ptr @instantiate(ptr %frame) #1 {
entry:
  %arguments = alloca { i64, ptr, ptr, i32, ptr, ptr }
  %at_type = getelementptr %Settings, ptr @settings, i32 0, i32 3
  %type = load i64, ptr %at_type
  %is_query = call i1 @answers_query(ptr %frame, i64 %type)
  br i1 %is_query, label %answered, label %find
answered:
  ret ptr null
find:
  %program = call ptr @program_for(ptr %frame)
  %is_missing = icmp eq ptr %program, null
  br i1 %is_missing, label %missing, label %hold
missing:
  %error = call ptr @error(ptr %frame, ptr @no_code, i32 5)
  ret ptr %error
hold:
  %executables = getelementptr %Program, ptr %program, i32 0, i32 2
  atomicrmw add ptr %executables, i64 1 seq_cst
  %at_context = getelementptr %CallFrame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %at_context
  %a = insertvalue { i64, ptr, ptr, i32, ptr, ptr } { i64 48, ptr null, ptr null, i32 0, ptr null, ptr null }, ptr %context, 2
  %b = insertvalue { i64, ptr, ptr, i32, ptr, ptr } %a, ptr %at_type, 4
  %c = insertvalue { i64, ptr, ptr, i32, ptr, ptr } %b, ptr %program, 5
  store { i64, ptr, ptr, i32, ptr, ptr } %c, ptr %arguments
  %set_state = call ptr @api_function(ptr %frame, i32 7)
  %result = call ptr %set_state(ptr %arguments)
  ret ptr %result
}

define void @release(ptr %program) #1 {
  %executables = getelementptr %Program, ptr %program, i32 0, i32 2
  atomicrmw sub ptr %executables, i64 1 seq_cst
  ret void
}

define internal void @copy_words(ptr %to, i64 %to_step, ptr %from, i64 %from_step, i64 %count) #0 {
entry:
  %is_empty = icmp eq i64 %count, 0
  br i1 %is_empty, label %done, label %copy
copy:
  %left = phi i64 [%count, %entry], [%rest, %copy]
  %target = phi ptr [%to, %entry], [%next_target, %copy]
  %source = phi ptr [%from, %entry], [%next_source, %copy]
  %word = load i64, ptr %source
  store i64 %word, ptr %target
  %next_target = getelementptr i64, ptr %target, i64 %to_step
  %next_source = getelementptr i64, ptr %source, i64 %from_step
  %rest = sub i64 %left, 1
  %is_last = icmp eq i64 %rest, 0
  br i1 %is_last, label %done, label %copy
done:
  ret void
}

; Run the frame's orbit until it comes to a loop of steps, and put it in that loop's queue.
; If the frame has no orbit, or its orbit finishes, it takes the next of the batch.
define internal void @advance(ptr %call, ptr %shared, ptr %queues, ptr %frame) #0 {
entry:
  %program = load ptr, ptr %call
  %stage = load i64, ptr %frame
  %is_free = icmp eq i64 %stage, 0
  br i1 %is_free, label %take, label %run
take:
  %begun = getelementptr %Call, ptr %call, i32 0, i32 5
  %orbit = atomicrmw add ptr %begun, i64 1 monotonic
  %at_count = getelementptr %Call, ptr %call, i32 0, i32 3
  %count = load i64, ptr %at_count
  %at_orbit = getelementptr %Frame, ptr %frame, i32 0, i32 1
  store i64 %orbit, ptr %at_orbit
  %is_past = icmp sge i64 %orbit, %count
  %is_stopped = call i1 @is_interrupted(ptr %call, i64 0)
  %is_over = or i1 %is_past, %is_stopped
  br i1 %is_over, label %done, label %run
run:
  %at_function = getelementptr %Program, ptr %program, i32 0, i32 4
  %function = load ptr, ptr %at_function
  %reached = call i64 %function(ptr %shared, ptr %frame)
  store i64 %reached, ptr %frame
  %has_left = call i1 @is_interrupted(ptr %call, i64 %reached)
  br i1 %has_left, label %done, label %reach
reach:
  %has_finished = icmp eq i64 %reached, 0
  br i1 %has_finished, label %take, label %wait
wait:
  %number = sub i64 %reached, 1
  %queue = call ptr @queue(ptr %program, ptr %queues, i64 %number)
  %first = load ptr, ptr %queue
  %link = getelementptr %Frame, ptr %frame, i32 0, i32 2
  store ptr %first, ptr %link
  store ptr %frame, ptr %queue
  %at_members = getelementptr %Queue, ptr %queue, i32 0, i32 1
  %members = load i64, ptr %at_members
  %more = add i64 %members, 1
  store i64 %more, ptr %at_members
  br label %done
done:
  ret void
}

define internal ptr @queue(ptr %program, ptr %queues, i64 %number) #0 {
  %at_size = getelementptr %Program, ptr %program, i32 0, i32 9
  %size = load i64, ptr %at_size
  %offset = mul i64 %size, %number
  %queue = getelementptr i8, ptr %queues, i64 %offset
  ret ptr %queue
}

; Fill the free lanes of a loop from its queue, take steps, and advance the orbits that leave.
define internal void @take_steps(ptr %call, ptr %shared, ptr %queues, i64 %number) #0 {
entry:
  %program = load ptr, ptr %call
  %at_lanes = getelementptr %Program, ptr %program, i32 0, i32 7
  %lanes = load i64, ptr %at_lanes
  %at_loops = getelementptr %Program, ptr %program, i32 0, i32 10
  %loops = load ptr, ptr %at_loops
  %at_loop = getelementptr %Loop, ptr %loops, i64 %number
  %loop = load %Loop, ptr %at_loop
  %function = extractvalue %Loop %loop, 0
  %offset = extractvalue %Loop %loop, 1
  %carried = extractvalue %Loop %loop, 2
  %all_words = extractvalue %Loop %loop, 3
  %queue = call ptr @queue(ptr %program, ptr %queues, i64 %number)
  %at_members = getelementptr %Queue, ptr %queue, i32 0, i32 1
  %at_active = getelementptr %Queue, ptr %queue, i32 0, i32 2
  %at_filled = getelementptr %Queue, ptr %queue, i32 0, i32 3
  %frames = getelementptr %Queue, ptr %queue, i32 0, i32 4
  %words = getelementptr %Queue, ptr %queue, i32 0, i32 5
  %was_active = load i64, ptr %at_active
  br label %fill
fill:
  %active = phi i64 [%was_active, %entry], [%with_lane, %enter], [%with_lane, %spread]
  %frame = load ptr, ptr %queue
  %free = xor i64 %active, -1
  %lane = call i64 @llvm.cttz.i64(i64 %free, i1 false)
  %has_room = icmp slt i64 %lane, %lanes
  %has_orbit = icmp ne ptr %frame, null
  %can_fill = and i1 %has_room, %has_orbit
  br i1 %can_fill, label %enter, label %step
enter:
  %link = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %following = load ptr, ptr %link
  store ptr %following, ptr %queue
  %seat = getelementptr ptr, ptr %frames, i64 %lane
  store ptr %frame, ptr %seat
  %own_words = getelementptr i8, ptr %frame, i64 %offset
  %column = getelementptr i64, ptr %words, i64 %lane
  call void @copy_words(ptr %column, i64 %lanes, ptr %own_words, i64 1, i64 %all_words)
  %bit = shl i64 1, %lane
  %with_lane = or i64 %active, %bit
  %filled = load i64, ptr %at_filled
  store i64 1, ptr %at_filled
  %is_first = icmp eq i64 %filled, 0
  br i1 %is_first, label %spread, label %fill
spread:  ; the very first orbit goes to every lane, so that an idle lane's addresses are valid
  %other = phi i64 [0, %enter], [%next_other, %spread]
  %other_column = getelementptr i64, ptr %words, i64 %other
  call void @copy_words(ptr %other_column, i64 %lanes, ptr %own_words, i64 1, i64 %all_words)
  %next_other = add i64 %other, 1
  %has_more = icmp slt i64 %next_other, %lanes
  br i1 %has_more, label %spread, label %fill
step:
  %ended = call i64 %function(ptr %shared, ptr %words, i64 %active)
  %still_active = xor i64 %active, %ended
  store i64 %still_active, ptr %at_active
  %has_left = call i1 @is_interrupted(ptr %call, i64 %ended)
  br i1 %has_left, label %done, label %empty
empty:
  %leaving = phi i64 [%ended, %step], [%others, %leave]
  %is_done = icmp eq i64 %leaving, 0
  br i1 %is_done, label %done, label %leave
leave:
  %its_lane = call i64 @llvm.cttz.i64(i64 %leaving, i1 true)
  %its_seat = getelementptr ptr, ptr %frames, i64 %its_lane
  %its_frame = load ptr, ptr %its_seat
  %its_words = getelementptr i8, ptr %its_frame, i64 %offset
  %its_column = getelementptr i64, ptr %words, i64 %its_lane
  call void @copy_words(ptr %its_words, i64 1, ptr %its_column, i64 %lanes, i64 %carried)
  %members = load i64, ptr %at_members
  %fewer = sub i64 %members, 1
  store i64 %fewer, ptr %at_members
  call void @advance(ptr %call, ptr %shared, ptr %queues, ptr %its_frame)
  %below = sub i64 %leaving, 1
  %others = and i64 %leaving, %below
  br label %empty
done:
  ret void
}

; One thread. It takes steps in the loop that has the most orbits. With no memory it begins none.
define internal ptr @work(ptr %call) #0 {
entry:
  %whole = load %Call, ptr %call
  %program = extractvalue %Call %whole, 0
  %arguments = extractvalue %Call %whole, 1
  %results = extractvalue %Call %whole, 2
  %frame_count = extractvalue %Call %whole, 4
  %rounding = getelementptr %Call, ptr %call, i32 0, i32 6
  call i32 @fesetenv(ptr %rounding)
  %layout = load %Program, ptr %program
  %setup = extractvalue %Program %layout, 3
  %shared_bytes = extractvalue %Program %layout, 5
  %frame_bytes = extractvalue %Program %layout, 6
  %loop_count = extractvalue %Program %layout, 8
  %queue_bytes = extractvalue %Program %layout, 9
  %all_queues = mul i64 %loop_count, %queue_bytes
  %all_frames = mul i64 %frame_count, %frame_bytes
  %before_frames = add i64 %shared_bytes, %all_queues
  %needed = add i64 %before_frames, %all_frames
  %with_margin = add i64 %needed, 64
  %memory = call ptr @calloc(i64 1, i64 %with_margin)
  %has_none = icmp eq ptr %memory, null
  br i1 %has_none, label %done, label %prepare
prepare:
  %address = ptrtoint ptr %memory to i64
  %rounded_up = add i64 %address, 63
  %aligned = and i64 %rounded_up, -64
  %shared = inttoptr i64 %aligned to ptr
  %queues = getelementptr i8, ptr %shared, i64 %shared_bytes
  %frames = getelementptr i8, ptr %shared, i64 %before_frames
  %flag = extractvalue %Call %whole, 7
  store ptr %flag, ptr %shared
  %prepared = call i64 %setup(ptr %shared, ptr %arguments, ptr %results)
  call i1 @is_interrupted(ptr %call, i64 %prepared)
  br label %begin
begin:
  %offset = phi i64 [0, %prepare], [%next_offset, %begin]
  %frame = getelementptr i8, ptr %frames, i64 %offset
  call void @advance(ptr %call, ptr %shared, ptr %queues, ptr %frame)
  %next_offset = add i64 %offset, %frame_bytes
  %has_frames = icmp slt i64 %next_offset, %all_frames
  br i1 %has_frames, label %begin, label %choose
choose:
  %number = phi i64 [0, %begin], [%next_number, %compare], [0, %run]
  %best = phi i64 [0, %begin], [%better, %compare], [0, %run]
  %most = phi i64 [0, %begin], [%more, %compare], [0, %run]
  %has_loops = icmp slt i64 %number, %loop_count
  br i1 %has_loops, label %compare, label %chosen
compare:
  %queue = call ptr @queue(ptr %program, ptr %queues, i64 %number)
  %at_members = getelementptr %Queue, ptr %queue, i32 0, i32 1
  %members = load i64, ptr %at_members
  %has_more = icmp sgt i64 %members, %most
  %better = select i1 %has_more, i64 %number, i64 %best
  %more = select i1 %has_more, i64 %members, i64 %most
  %next_number = add i64 %number, 1
  br label %choose
chosen:
  %is_idle = icmp eq i64 %most, 0
  %is_stopped = call i1 @is_interrupted(ptr %call, i64 0)
  %is_over = or i1 %is_idle, %is_stopped
  br i1 %is_over, label %finish, label %run
run:
  call void @take_steps(ptr %call, ptr %shared, ptr %queues, i64 %best)
  br label %choose
finish:
  call void @free(ptr %memory)
  br label %done
done:
  ret ptr null
}

; Work on this thread and on `others` more. One that cannot be started is done without.
define internal void @share(ptr %call, i64 %others) #1 {
entry:
  %thread = alloca i64
  %is_alone = icmp sle i64 %others, 0
  br i1 %is_alone, label %alone, label %start
start:
  %failure = call i32 @pthread_create(ptr %thread, ptr null, ptr @work, ptr %call)
  %has_failed = icmp ne i32 %failure, 0
  br i1 %has_failed, label %alone, label %together
together:
  %rest = sub i64 %others, 1
  call void @share(ptr %call, i64 %rest)
  %handle = load i64, ptr %thread
  call i32 @pthread_join(i64 %handle, ptr null)
  ret void
alone:
  call ptr @work(ptr %call)
  ret void
}

define internal i64 @parts(i64 %whole, i64 %part) #1 {
  %less = sub i64 %whole, 1
  %full = sdiv i64 %less, %part
  %parts = add i64 %full, 1
  ret i64 %parts
}

; As NumPy does, ask for huge pages for large results: faulting in small ones can take as long as a
; run with many rows. Only whole pages within a result are named, and only results in float64.
define internal void @advise_huge_pages(ptr %results, i64 %count) #1 {
entry:
  %at_advice = getelementptr %Settings, ptr @settings, i32 0, i32 6
  %advice = load i64, ptr %at_advice
  br label %next
next:
  %number = phi i64 [0, %entry], [%later, %measured], [%later, %advise]
  %later = add i64 %number, 1
  %has_more = icmp slt i64 %number, %count
  %is_known = icmp ne i64 %advice, 0
  %goes_on = and i1 %has_more, %is_known
  br i1 %goes_on, label %read, label %done
read:
  %at_buffer = getelementptr ptr, ptr %results, i64 %number
  %place = load ptr, ptr %at_buffer
  %buffer = load %Buffer, ptr %place
  %rank = extractvalue %Buffer %buffer, 4
  %lengths = extractvalue %Buffer %buffer, 5
  br label %measure
measure:
  %axis = phi i64 [0, %read], [%next_axis, %multiply]
  %bytes = phi i64 [8, %read], [%more_bytes, %multiply]
  %has_axis = icmp slt i64 %axis, %rank
  br i1 %has_axis, label %multiply, label %measured
multiply:
  %at_length = getelementptr i64, ptr %lengths, i64 %axis
  %length = load i64, ptr %at_length
  %more_bytes = mul i64 %bytes, %length
  %next_axis = add i64 %axis, 1
  br label %measure
measured:
  %type = extractvalue %Buffer %buffer, 2
  %is_double = icmp eq i32 %type, 12
  %is_large = icmp sge i64 %bytes, 4194304
  %is_worth = and i1 %is_double, %is_large
  br i1 %is_worth, label %advise, label %next
advise:
  %data = extractvalue %Buffer %buffer, 3
  %address = ptrtoint ptr %data to i64
  %rounded_up = add i64 %address, 65535
  %first = and i64 %rounded_up, -65536
  %start = inttoptr i64 %first to ptr
  %inside = sub i64 %bytes, 131072
  %short_advice = trunc i64 %advice to i32
  call i32 @madvise(ptr %start, i64 %inside, i32 %short_advice)
  br label %next
done:
  ret void
}

; The attributes are the number of devices that share the cores, the key, the number of orbits,
; and whether Ctrl-C may stop the call.
define ptr @execute(ptr %frame) #1 {
entry:
  %call = alloca %Call
  %at_type = getelementptr %Settings, ptr @settings, i32 0, i32 3
  %type = load i64, ptr %at_type
  %is_query = call i1 @answers_query(ptr %frame, i64 %type)
  br i1 %is_query, label %success, label %check
check:
  %at_arguments = getelementptr %CallFrame, ptr %frame, i32 0, i32 5, i32 4
  %arguments = load ptr, ptr %at_arguments
  %buffer = load ptr, ptr %arguments
  %buffer_size = load i64, ptr %buffer
  %is_known = icmp eq i64 %buffer_size, 48
  br i1 %is_known, label %run, label %unknown
unknown:
  %layout_error = call ptr @error(ptr %frame, ptr @no_layout, i32 12)
  ret ptr %layout_error
run:
  %program = call ptr @program_for(ptr %frame)
  %layout = load %Program, ptr %program
  %lanes = extractvalue %Program %layout, 7
  %seats = extractvalue %Program %layout, 11
  %devices = call i64 @attribute(ptr %frame, i32 0)
  %orbits = call i64 @attribute(ptr %frame, i32 2)
  %at_cores = getelementptr %Settings, ptr @settings, i32 0, i32 1
  %cores = load i64, ptr %at_cores
  %allowed = call i64 @parts(i64 %cores, i64 %devices)
  %useful = call i64 @parts(i64 %orbits, i64 %lanes)
  %threads = call i64 @llvm.smin.i64(i64 %allowed, i64 %useful)
  %fair_share = call i64 @parts(i64 %orbits, i64 %threads)
  %wanted = call i64 @llvm.smin.i64(i64 %seats, i64 %fair_share)
  %frames = call i64 @llvm.smax.i64(i64 %wanted, i64 1)
  %at_results = getelementptr %CallFrame, ptr %frame, i32 0, i32 6, i32 4
  %results = load ptr, ptr %at_results
  %at_result_count = getelementptr %CallFrame, ptr %frame, i32 0, i32 6, i32 2
  %result_count = load i64, ptr %at_result_count
  call void @advise_huge_pages(ptr %results, i64 %result_count)
  %a = insertvalue %Call zeroinitializer, ptr %program, 0
  %b = insertvalue %Call %a, ptr %arguments, 1
  %c = insertvalue %Call %b, ptr %results, 2
  %d = insertvalue %Call %c, i64 %orbits, 3
  %e = insertvalue %Call %d, i64 %frames, 4
  %stops = call i64 @attribute(ptr %frame, i32 3)
  %must_finish = icmp eq i64 %stops, 0
  %flag = select i1 %must_finish, ptr @never, ptr @settings
  %f = insertvalue %Call %e, ptr %flag, 7
  store %Call %f, ptr %call
  %rounding = getelementptr %Call, ptr %call, i32 0, i32 6
  call i32 @fegetenv(ptr %rounding)
  %others = sub i64 %threads, 1
  call void @share(ptr %call, i64 %others)
  %is_stopped = call i1 @is_interrupted(ptr %call, i64 0)
  br i1 %is_stopped, label %cancelled, label %count
cancelled:
  %cancellation = call ptr @error(ptr %frame, ptr @stopped, i32 1)
  ret ptr %cancellation
count:
  %at_begun = getelementptr %Call, ptr %call, i32 0, i32 5
  %begun = load i64, ptr %at_begun
  %is_short = icmp slt i64 %begun, %orbits
  br i1 %is_short, label %exhausted, label %success
exhausted:
  %memory_error = call ptr @error(ptr %frame, ptr @no_memory, i32 8)
  ret ptr %memory_error
success:
  ret ptr null
}

define internal ptr @first_data(ptr %list) #1 {
  %at_items = getelementptr %List, ptr %list, i32 0, i32 4
  %items = load ptr, ptr %at_items
  %buffer = load ptr, ptr %items
  %at_data = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %at_data
  ret ptr %data
}

; For a loop that XLA runs. From the turns of its last round and the time in milliseconds at which
; that began, the same for the next: as many as take about 64 ms, or 0 after Ctrl-C.
; A round of 0 turns ends the run, so that devices which exchange data can first agree on it.
define ptr @poll(ptr %frame) #1 {
entry:
  %clock = alloca { i64, i64 }
  %is_query = call i1 @answers_query(ptr %frame, i64 0)
  br i1 %is_query, label %success, label %read
read:
  %arguments = getelementptr %CallFrame, ptr %frame, i32 0, i32 5
  %input = call ptr @first_data(ptr %arguments)
  %last = load [2 x i32], ptr %input
  %turns = extractvalue [2 x i32] %last, 0
  %began = extractvalue [2 x i32] %last, 1
  %has_ended = icmp eq i32 %turns, 0
  br i1 %has_ended, label %cancelled, label %pace
cancelled:
  %cancellation = call ptr @error(ptr %frame, ptr @stopped, i32 1)
  ret ptr %cancellation
pace:
  call i32 @clock_gettime(i32 0, ptr %clock)
  %time = load { i64, i64 }, ptr %clock
  %seconds = extractvalue { i64, i64 } %time, 0
  %nanoseconds = extractvalue { i64, i64 } %time, 1
  %whole = mul i64 %seconds, 1000
  %part = udiv i64 %nanoseconds, 1000000
  %milliseconds = add i64 %whole, %part
  %now = trunc i64 %milliseconds to i32
  %taken = sub i32 %now, %began
  %measured = call i32 @llvm.umax.i32(i32 %taken, i32 4)
  %aim = shl i32 %turns, 6
  %fitting = udiv i32 %aim, %measured
  %few_enough = call i32 @llvm.umin.i32(i32 %fitting, i32 16777216)
  %planned = call i32 @llvm.umax.i32(i32 %few_enough, i32 1)
  %flag = load volatile i8, ptr @settings
  %is_stopped = icmp ne i8 %flag, 0
  %allowed = select i1 %is_stopped, i32 0, i32 %planned
  %results = getelementptr %CallFrame, ptr %frame, i32 0, i32 6
  %output = call ptr @first_data(ptr %results)
  %with_turns = insertvalue [2 x i32] zeroinitializer, i32 %allowed, 0
  %next = insertvalue [2 x i32] %with_turns, i32 %now, 1
  store [2 x i32] %next, ptr %output
  br label %success
success:
  ret ptr null
}

declare i64 @llvm.cttz.i64(i64, i1)
declare i64 @llvm.smin.i64(i64, i64)
declare i64 @llvm.smax.i64(i64, i64)
declare i32 @llvm.umin.i32(i32, i32)
declare i32 @llvm.umax.i32(i32, i32)
attributes #0 = { nounwind }
; What runs once for a call is not worth the time to optimize.
attributes #1 = { nounwind noinline optnone }
