function answer = sound(url, user_id, H, varargin)
%SOUND Send one user's uplink sounding, and get the paths that were found in it.
%   ANSWER = blindbeam.sound(URL, USER_ID, H) sends H, complex: pilots x antennas or, for a user
%   with several ports, pilots x antennas x ports or pilots x ports x antennas.
%   Name-value pairs add any field of POST /sounding, such as 'cell_id', 'noise_variance',
%   'receive_antennas', 'subcarrier_order' or 'hop_positions'. With 'served_by', the cell overheard
%   a user of that other cell of its cluster.
%
%   ANSWER.paths is a struct array with delay_s, angle_deg, elevation_deg and a complex gain, strongest
%   first.
%   What the service warns of is raised as the warning blindbeam:sounding.

query = cell2struct([{user_id}, varargin(2:2:end)], [{'user_id'}, varargin(1:2:end)], 2);
answer = blindbeam.request(url, 'POST', '/sounding', query, H);
for i = 1:numel(answer.paths)
    answer.paths(i).gain = complex(answer.paths(i).gain.real, answer.paths(i).gain.imag);
end
for i = 1:numel(answer.warnings)
    warning('blindbeam:sounding', '%s', answer.warnings{i});
end
end
