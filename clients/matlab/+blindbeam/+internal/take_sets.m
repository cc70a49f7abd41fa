function [answer, beams] = take_sets(answer, beams)
%TAKE_SETS Move the new beam sets from one cell's answer to BEAMS, and forget those of another epoch.

if isempty(beams) || (isfield(answer, 'epoch') && isfield(beams, 'epoch') && beams.epoch ~= answer.epoch)
    beams = struct('newest', -1, 'sets', struct('id', {}, 'users', {}, 'W', {}));
end
if isfield(answer, 'epoch')
    beams.epoch = answer.epoch;
end
for name = fieldnames(answer.beams).'
    sent = answer.beams.(name{1});
    id = str2double(name{1}(2:end));  % jsondecode turns the key 141 into x141
    beams.sets(end + 1) = struct('id', id, 'users', {sent.users}, 'W', blindbeam.weights(sent));
    beams.newest = max(beams.newest, id);
end
answer = rmfield(answer, 'beams');
end
